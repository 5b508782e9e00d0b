"""Rewrite the generated tables of the manual, and the benchmarks' plot: ``python -m docs.scripts.tables``."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pyomo_acp
from docs.scripts import headlines
from pyomo_acp.interface.settings import methods_of
from pyomo_acp.problem.options import Options
from pyomo_acp.runtime.options import allowed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_GENERATED = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *others = (f"| {' | '.join(row)} |\n" for row in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *others])


def _shown(value: Any) -> str:
    return f"`{value:g}`" if isinstance(value, float) else f"`{value!r}`"


def _options(definition: Any) -> str:
    """A method also has defaults for polished trials."""
    polished = getattr(definition, "for_polished_trials", None)
    rows = []
    for field in dataclasses.fields(definition):
        defaults = [_shown(field.default)]
        if polished is not None:
            defaults.append(_shown(polished[field.name]) if field.name in polished else "")
        rows.append([f"`{field.name}`", *defaults, allowed(field), field.metadata["meaning"]])
    return _table(["Option", "Default", *([] if polished is None else ["Polished"]), "Values", "Meaning"], rows)


def attributes(definition: Any) -> dict[str, str]:
    """By name, the meanings under "Attributes:" in a class's docstring."""
    section = (inspect.getdoc(definition) or "").partition("Attributes:\n")[2]
    return dict(re.findall(r"^    (\w+): (.+)", re.sub(r"\n {8}", " ", section), re.MULTILINE))


def _fields(definition: Any) -> str:
    rows = ([f"`{name}`", meaning.replace("``", "`")] for name, meaning in attributes(definition).items())
    return _table([f"Field of a `{definition.__name__}`", "Meaning"], rows)


@functools.cache
def tables() -> dict[str, str]:
    """By the name that a page gives in ``<!-- generated: NAME -->``."""
    of_methods = {f"options of {method.name}": _options(method) for method in methods_of("acp")}
    classes = pyomo_acp.Report, pyomo_acp.Progress, pyomo_acp.Design, pyomo_acp.Front
    of_classes = {f"fields of {each.__name__}": _fields(each) for each in classes}
    of_benchmarks = {name: _table(header, rows) for name, (header, *rows) in headlines.tables().items()}
    return {"shared options": _options(Options), **of_methods, **of_classes, **of_benchmarks}


def refreshed(text: str) -> str:
    return _GENERATED.sub(lambda found: f"{found[1]}\n{tables()[found[2]]}\n{found[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
    if headlines.plot_is_stale():
        headlines.draw()
