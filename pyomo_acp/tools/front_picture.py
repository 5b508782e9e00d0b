"""Draw a Pareto front."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_acp.tools.figures import plain, pyplot

_MARKERS, _COLOURS = "os^Dv<>", 10  # their counts have no common factor, so 70 structures look different
_LONGEST_LABEL = 60  # letters
_LINES_PER_COLUMN, _MOST_IN_THE_LEGEND = 20, 40
_PANEL, _HEIGHT, _INCHES_PER_LETTER = 4.2, 4.2, 0.07


def _legend(structures: Mapping[int, Mapping[str, float]]) -> tuple[str, dict[int, str]]:
    """A title and the labels. These give the values that differ, if there is room."""
    title = "structure: " + ", ".join(next(iter(structures.values())))
    if len(title) > _LONGEST_LABEL:
        return "structure", {number: str(number) for number in structures}
    values = {number: ", ".join(f"{value:g}" for value in choices.values()) for number, choices in structures.items()}
    return title, {number: f"{number}: {text}" for number, text in values.items()}


def draw(
    labels: Sequence[str], designs: Sequence[tuple[int, Sequence[float]]], structures: Mapping[int, Mapping[str, float]]
) -> Any:
    """Plot each pair of objectives in a panel. A design is its structure's number and its objectives."""
    pairs = list(itertools.combinations(range(len(labels)), 2))
    title, names = _legend(structures)
    has_legend = 1 < len(structures) <= _MOST_IN_THE_LEGEND
    width = 1.5 + _PANEL * len(pairs) + has_legend * _INCHES_PER_LETTER * len(title)
    figure, grid = pyplot.subplots(1, len(pairs), figsize=(width, _HEIGHT), squeeze=False, layout="constrained")
    for axes, (across, up) in zip(grid[0], pairs, strict=True):
        for k, (number, name) in enumerate(names.items()):
            values = np.array([objectives for structure, objectives in designs if structure == number])
            style = {"marker": _MARKERS[k % len(_MARKERS)], "color": f"C{k % _COLOURS}", "linestyle": "none"}
            axes.plot(values[:, across], values[:, up], label=name, **style)
        axes.set(xlabel=plain(labels[across]), ylabel=plain(labels[up]))
        axes.grid(alpha=0.25)
        axes.locator_params(axis="x", nbins=6)
        axes.spines[["top", "right"]].set_visible(False)
    if has_legend:
        columns = math.ceil(len(structures) / _LINES_PER_COLUMN)
        look: dict[str, Any] = {"fontsize": "small", "labelspacing": 0.35, "frameon": False}
        figure.legend(handles=grid[0, 0].lines, title=plain(title), loc="outside right upper", ncols=columns, **look)
    return figure
