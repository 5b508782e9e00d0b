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


def _figures(section: str) -> dict[str, list[str]]:
    """By solver, how many it solved and its time beside SCIP's."""
    lines = section.split("<!-- end -->")[0].splitlines()
    header, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("| "))
    return {row[0]: [row[header.index("Solved")], row[header.index("Ratio to SCIP")]] for row in rows}


def _beside_scip() -> str:
    """The README's excerpt of the benchmarks page."""
    sections = (ROOT / "docs/benchmarks/minlplib.md").read_text(encoding="utf-8").split("<!-- benchmarks.minlplib ")
    default, to_value, _, plant = map(_figures, sections[1:5])
    labels = {"60 small, default run, 5 s": default, "60 small, to the value, 5 s": to_value}
    labels["30 of plant size, to the value, 20 s"] = plant
    return _table(
        ["Instances", "Solved by `acp`", "Solved by SCIP 10", "Our time over SCIP's"],
        ([label, figures["acp"][0], figures["scip"][0], figures["acp"][1]] for label, figures in labels.items()),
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
