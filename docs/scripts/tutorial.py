"""Run the tutorial's own code, and draw its pictures from the results: ``python -m docs.scripts.tutorial``."""

from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from docs.scripts.blocks import BLOCK

DOCS = Path(__file__).parents[1]
_BLUE, _ORANGE = "#1f6fb2", "#d9822b"
_RADIUS = {"large": 0.36, "medium": 0.3, "small": 0.24}


def _lines(m: Any) -> list[tuple[str, int, float]]:
    """The size, the number of pumps and the flow of each parallel line."""
    return [(s, round(m.series[s].value), m.flow[s].value) for s in m.sizes for _ in range(round(m.lines[s].value))]


def _draw_station(axes: Any, title: str, lines: list[tuple[str, int, float]], colour: str) -> None:
    middle, pipe = (len(lines) - 1) / 2, {"color": "0.35", "zorder": 0}
    for y, (size, count, flow) in enumerate(lines):
        axes.plot([-0.6, 0, 0, 5, 5, 5.6], [middle, middle, y, y, middle, middle], **pipe)
        axes.text(4.9, y - 0.08, f"{flow:.0f} m³/h", ha="right", fontsize="small")
        axes.text(0.1, y - 0.08, size, fontsize="small")
        for k in range(count):
            axes.add_patch(Circle((2.3 + 0.8 * (k - (count - 1) / 2), y), _RADIUS[size], color=colour))
    axes.set(title=title, aspect="equal", ylim=(len(lines) - 0.5, -0.6))
    axes.axis("off")


def stations(names: dict[str, Any], local: Any) -> Figure:
    figure, best = Figure(figsize=(8, 2.3), layout="constrained"), names["m"].clone()
    names["report"].pool[0].load(best)
    for axes, m, who, colour in zip(
        figure.subplots(1, 2), (local, best), ("IPOPT", "lares"), (_ORANGE, _BLUE), strict=True
    ):
        _draw_station(axes, f"{who}: {pyo.value(m.cost):,.0f} a year", _lines(m), colour)
    return figure


def alternatives(names: dict[str, Any], local: Any) -> Figure:
    figure, m = Figure(figsize=(7, 2.4), layout="constrained"), names["m"].clone()
    axes, pool = figure.subplots(), names["report"].pool[:5]
    for design in pool:
        design.load(m)
        axes.plot(design.objective, names["layout"](m), "o", color=_BLUE)
    axes.plot(pyo.value(local.cost), f"IPOPT's design: {names['layout'](local)}", "o", color=_ORANGE)
    axes.axvspan(axes.get_xlim()[0] - 1000, names["proof"].bound, color="0.88")
    axes.text(
        names["proof"].bound - 100, len(pool) / 2, "proved\nimpossible", ha="right", va="center", fontsize="small"
    )
    axes.set(xlabel="cost a year", xlim=(names["proof"].bound - 1200, None), ylim=(len(pool) + 0.5, -0.5))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params(axis="x", nbins=4)
    axes.grid(axis="y", alpha=0.3)
    return figure


def trade_off(names: dict[str, Any], local: Any) -> Figure:
    figure, m = Figure(figsize=(8, 4.2), layout="constrained"), names["m"].clone()
    total, specific = figure.subplots(2, sharex=True)
    by_layout: dict[str, list[tuple[float, float]]] = {}
    for design in names["front"]:
        design.load(m)
        by_layout.setdefault(names["layout"](m), []).append(design.objectives)
    for layout, points in by_layout.items():
        flows = [flow for _, flow in points]
        total.plot(flows, [cost for cost, _ in points], "o-", label=layout)
        specific.plot(flows, [cost / flow for cost, flow in points], "o-")
    for axes in (total, specific):
        axes.axvline(350, color="0.5", linestyle=":")
    total.set_ylabel("cost a year")
    total.yaxis.set_major_formatter("{x:,.0f}")
    specific.set(xlabel="capacity, m³/h", ylabel="cost per m³/h")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return figure


def main() -> None:
    names: dict[str, Any] = {}
    local = None
    for block in BLOCK.finditer((DOCS / "tutorial.md").read_text(encoding="utf-8")):
        if not block["excuse"]:
            exec(block["code"], names)
        if "acp_ipopt" in block["code"]:
            local = names["m"].clone()
    for draw in (stations, alternatives, trade_off):
        figure = draw(names, local)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / f"tutorial-{draw.__name__.replace('_', '-')}.png", dpi=100)


if __name__ == "__main__":
    main()
