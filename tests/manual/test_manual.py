"""The manual's code runs and prints what the page says, and its generated tables are up to date."""

import contextlib
import dataclasses
import importlib.util
import io
import re

import pyomo.environ as pyo
import pytest

import pyomo_acp
from docs.scripts import headlines
from docs.scripts.blocks import BLOCK
from docs.scripts.tables import PAGES, ROOT, attributes, refreshed, tables
from pyomo_acp.interface import foreign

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
        if block["excuse"] or (block["needs"] and not importlib.util.find_spec(block["needs"])):
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, namespace)
        if block["printed"]:
            assert output.getvalue() == block["printed"]


def test_the_generated_tables_are_up_to_date():
    stale = [page for page, text in TEXTS.items() if refreshed(text) != text]
    assert not stale, "Run: python -m docs.scripts.tables"
    assert not headlines.plot_is_stale(), "Run: python -m docs.scripts.tables"
    assert [name for name in tables() if f"<!-- generated: {name} -->" not in "".join(TEXTS.values())] == []


def test_every_option_that_reaches_ipopt_is_listed():
    assert [name for name in foreign.FOR_THE_POLISH if f"`{name}`" not in TEXTS["docs/switching.md"]] == []


def test_the_readme_links_every_page_and_nothing_missing():
    targets = {ROOT / target for target in re.findall(r"\]\((?!http)([^)#]+)", TEXTS["README.md"])}
    assert [target for target in targets if not target.exists()] == []
    assert [page.name for page in PAGES if page not in targets and page.parent.name != "benchmarks"] == ["README.md"]


def test_the_readme_shows_the_script_that_its_command_runs():
    assert (
        (ROOT / "examples/quick_start.py")
        .read_text(encoding="utf-8")
        .endswith(BLOCK.search(TEXTS["README.md"])["code"])
    )


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: pyomo_acp\.(\w+)$", TEXTS["docs/api.md"], re.MULTILINE)
    assert set(listed) == {*pyomo_acp.__all__, "plot", "pemc"} - {"__version__"}


@pytest.mark.parametrize(
    "name", ["Report", "PoolEntry", "UncertaintyReport", "Progress", "Design", "Front", "Comparison"]
)
def test_a_docstring_explains_every_field(name):
    definition = getattr(pyomo_acp, name)
    fields = {field.name for field in dataclasses.fields(definition) if not field.name.startswith("_")}
    assert {each for each in attributes(definition) if each in fields or not hasattr(definition, each)} == fields


def test_the_log_has_the_labels_that_its_page_explains(capsys):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=1.2)
    m.cost = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2)
    pyo.SolverFactory("lares").solve(m, tee=True, options={"seed": 1})
    labels = re.compile(r"^(?:[A-Z][a-z ]+ \.{3}| evaluations .*|heuristic  .*|EXIT:)", re.MULTILINE)
    assert labels.findall(capsys.readouterr().out) == labels.findall(TEXTS["docs/log.md"])


def test_headlines_find_a_column_wherever_it_is_and_warn_of_a_missing_one(tmp_path, monkeypatch):
    (tmp_path / "benchmarks").mkdir()
    table = "| Best peer / acp | Model |\n|---|---|\n| over 1,200 | a |\n| 0.5 | b |\n| - | c |"
    page = f"# Page\n\n## Slow calls\n\n<!-- benchmarks.black_boxes --seeds 9 -->\n\nTitle\n\n{table}\n\n<!-- end -->\n"
    (tmp_path / "benchmarks/any.md").write_text(page)
    monkeypatch.setattr(headlines, "DOCS", tmp_path)
    with pytest.warns(UserWarning, match="No table of benchmarks"):
        (found,) = headlines.ratios()
    assert (found.link, found.values) == ("benchmarks/any.md#slow-calls", [1200, 0.5])
