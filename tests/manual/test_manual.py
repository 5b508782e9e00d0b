"""The manual's code runs and prints what the page says, and its generated tables are up to date."""

import contextlib
import io
import re

import pytest

from docs.scripts.tables import PAGES, ROOT, refreshed, tables
from pyomo_acp.interface import foreign

BLOCK = re.compile(
    r"(?P<excuse><!-- not run: [^\n]+ -->\n+)?^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<printed>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize("page", [page for page, text in TEXTS.items() if "```python" in text])
def test_the_code_of_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = TEXTS[page], {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "An indented or unclosed block would not be run."
    for block in blocks:
        lines_above = "\n" * text.count("\n", 0, block.start("code"))  # so that a traceback gives the page's line
        code = compile(lines_above + block["code"], page, "exec")
        if block["excuse"]:
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, namespace)
        if block["printed"]:
            assert output.getvalue() == block["printed"]


def test_the_generated_tables_are_up_to_date():
    stale = [page for page, text in TEXTS.items() if refreshed(text) != text]
    assert not stale, "Run: python -m docs.scripts.tables"
    assert [name for name in tables() if f"<!-- generated: {name} -->" not in "".join(TEXTS.values())] == []


def test_every_option_that_reaches_ipopt_is_listed():
    assert [name for name in foreign.FOR_THE_POLISH if f"`{name}`" not in TEXTS["docs/switching.md"]] == []


def test_the_readme_links_every_page_and_nothing_missing():
    targets = {ROOT / target for target in re.findall(r"\]\((?!http)([^)#]+)", TEXTS["README.md"])}
    assert [target for target in targets if not target.exists()] == []
    assert [page.name for page in PAGES if page not in targets and page.parent.name != "benchmarks"] == ["README.md"]
