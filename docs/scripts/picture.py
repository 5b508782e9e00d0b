"""Draw the README's picture from two solves: ``python -m docs.scripts.picture``."""

from pathlib import Path

import pyomo.environ as pyo
from matplotlib.figure import Figure

import pyomo_acp
from models import bifunctional_catalyst

SOLVERS = {"acp_ipopt": ("one local solve", "#d9822b"), "acp": ("global search", "#1f6fb2")}


def draw() -> Figure:
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    control, product = figure.subplots(1, 2)
    for solver, (meaning, colour) in SOLVERS.items():
        m = bifunctional_catalyst.build()
        report = pyomo_acp.report(pyo.SolverFactory(solver).solve(m, options={"stages": 10, "seed": 1}))
        course = report.trajectory
        assert course is not None
        label = f'"{solver}", {meaning}: {100 * report.objective:.3f}%'
        control.plot(course.times, course.values(m.blend), color=colour, linewidth=2)
        product.plot(course.times, 100 * course.values(m.x[7, :]), color=colour, linewidth=2, label=label)
    control.set(title="The catalyst blend chosen along a tubular reactor", ylabel="hydrogenating share")
    product.set(title="The benzene that it makes", ylabel="% of the feed")
    product.legend(frameon=False, loc="lower right")
    for axes in (control, product):
        axes.set_xlabel("catalyst passed, g h/mol")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    draw().savefig(Path(__file__).parents[1] / "catalyst.png", dpi=100)
