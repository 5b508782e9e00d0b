"""Rewrite the generated tables of the manual: ``python -m docs.scripts.tables``."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pyomo_acp.interface.settings import methods_of
from pyomo_acp.problem.options import Options
from pyomo_acp.runtime.options import allowed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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


def _beside_scip() -> str:
    """The README's excerpt of the benchmarks page."""
    section = (ROOT / "docs" / "benchmarks.md").read_text(encoding="utf-8").split("<!-- benchmarks.minlplib ")[1]
    lines = section.split("<!-- end -->")[0].splitlines()
    header, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    figures = {row[0]: [row[header.index("Solved")], row[header.index("Ratio to SCIP")]] for row in rows}
    labels = {"acp": "`acp`", "lares": "`lares`", "uniform": "our engine on uniform random points", "scip": "SCIP 10"}
    return _table(
        ["Solver", "Taken to the best known value", "Relative time (shifted geometric mean)"],
        ([label, *figures[solver]] for solver, label in labels.items()),
    )


def tables() -> dict[str, str]:
    """By the name that a page gives in ``<!-- generated: NAME -->``."""
    of_methods = {f"options of {method.name}": _options(method) for method in methods_of("acp")}
    return {"shared options": _options(Options), **of_methods, "beside SCIP": _beside_scip()}


def refreshed(text: str) -> str:
    return _GENERATED.sub(lambda found: f"{found[1]}\n{tables()[found[2]]}\n{found[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
