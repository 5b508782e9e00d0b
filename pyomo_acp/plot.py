"""Pictures of results. Each function returns a matplotlib Figure, to show, change or save."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from pyomo_acp.errors import InputError
from pyomo_acp.tools.figures import new_figure, plain, pyplot

__all__ = ["convergence", "outcomes", "pool", "profiles", "size_distribution"]

_MOST_PANELS = 12
_MOST_ROWS = 60
_MOST_TIMES = 8
_MOST_OPTIMA, _USUAL_ROWS = 10, 20  # in the picture of a pool


def _report(results: Any) -> Any:
    from pyomo_acp.interface.report import Report, report  # not above: size distributions need no Pyomo

    return results if isinstance(results, Report) else report(results)


def _curves(results: Any) -> list[tuple[str, list[tuple[float, float]], float]]:
    """Each run's label, its feasible improvements, and when it ended."""
    from pyomo_acp.tools.table import Comparison

    if isinstance(results, Comparison):
        return [(run.solver, list(run.history), run.seconds or 0.0) for run in results.runs]
    if type(results) is dict:  # Pyomo's results are a subclass
        named = [(name, _report(each)) for name, each in results.items()]
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        named = [(found.solver, found) for found in map(_report, listed)]
    return [
        (name, [(step.seconds, step.objective) for step in found.history], found.seconds)
        for name, found in named
        if found.feasible
    ]


def convergence(results: Any) -> Any:
    """Plot the best feasible objective against time, for a solve, a list or dictionary of them, or a comparison."""
    curves = [curve for curve in _curves(results) if curve[1]]
    if not curves:
        raise InputError("There is no convergence to plot, since no run found a feasible point.")
    figure, (axes,) = new_figure()
    colours: dict[str, str] = {}
    for name, steps, end in curves:
        label = None if name in colours else plain(name)
        colour = colours.setdefault(name, f"C{len(colours)}")
        times, values = zip(*steps, (max(end, steps[-1][0]), steps[-1][1]), strict=True)
        axes.step(times, values, "-o", where="post", markevery=[-1], color=colour, alpha=0.8, label=label)
    levels = [value for _, steps, _ in curves for _, value in steps]
    is_wide = min(levels) > 0 and max(levels) > 100 * min(levels)
    axes.set(xscale="log", yscale="log" if is_wide else "linear", xlabel="seconds", ylabel="best feasible objective")
    axes.legend()
    return figure


def profiles(results: Any, *variables: Any) -> Any:
    """Plot controls and states against time, in a panel each, from a solve's results or from a Trajectory."""
    from pyomo_acp.interface.trajectory import Trajectory, named_courses

    course = results if isinstance(results, Trajectory) else _report(results).trajectory
    if course is None:
        raise InputError("These results have no trajectory. That needs a pyomo.dae model, and a point to simulate.")
    if not 0 < len(variables) <= _MOST_PANELS:
        raise InputError(f"Name 1 to {_MOST_PANELS} variables, as in profiles(results, m.u, m.x).")
    lines = [named_courses(course, variable) for variable in variables]
    figure, panels = new_figure(len(variables), 0.8 + 1.7 * len(variables))
    for axes, named in zip(panels, lines, strict=True):
        for name, values in named.items():
            axes.plot(course.times, values, label=plain(name))
        first = next(iter(named))
        axes.set_ylabel(plain(first if len(named) == 1 else first.rpartition("[")[0]))
        if 1 < len(named) <= 10:
            axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    panels[-1].set_xlabel("time")
    return figure


def _pool_table(entries: Sequence[Any], variables: Sequence[Any]) -> Mapping[str, np.ndarray]:
    """By name, a variable's value in each optimum. Without ``variables``, those that differ most."""
    from pyomo.core import ComponentUID
    from pyomo.core.base.component_namer import index_repr

    from pyomo_acp.interface.report import named_values
    from pyomo_acp.read.dynamic.timing import members_of

    def name(component: Any, index: Any) -> str:
        return f"{component}{'' if index is None else index_repr(index)}"

    table: dict[str, np.ndarray] = {}
    for k, entry in enumerate(entries):
        for (component, index), value in named_values(entry).items():
            table.setdefault(name(component, index), np.full(len(entries), np.nan))[k] = value
    if not variables:
        spread = {key: (np.nanmax(row) - np.nanmin(row)) / max(np.nanmax(abs(row)), 1e-6) for key, row in table.items()}
        chosen = set(sorted(table, key=lambda key: -spread[key])[:_USUAL_ROWS])
        return {key: row for key, row in table.items() if key in chosen}
    wanted: dict[str, np.ndarray] = {}
    for variable in variables:
        members = [each for each in members_of(variable) if hasattr(each, "parent_component")]
        keys = [name(ComponentUID(each.parent_component()), each.index()) for each in members]
        if not any(key in table for key in keys):
            raise InputError(f"The pool has no values for '{variable}'. Pass free variables of the solved model.")
        wanted |= {key: table[key] for key in keys if key in table}
    if len(wanted) > _MOST_ROWS:
        raise InputError(f"{len(wanted)} variables do not fit in one picture. Name at most {_MOST_ROWS}.")
    return wanted


def pool(results: Any, *variables: Any) -> Any:
    """Show the ten best optima side by side. Without ``variables``, it shows the 20 variables that differ most."""
    entries = _report(results).pool[:_MOST_OPTIMA]
    table = _pool_table(entries, variables)
    if not table:
        raise InputError("The pool is empty, since no feasible point was found or no variable is free.")
    values = np.array(list(table.values()))
    least, size = np.nanmin(values, axis=1, keepdims=True), np.nanmax(abs(values), axis=1, keepdims=True)
    spread = np.nanmax(values, axis=1, keepdims=True) - least
    # Round-off must not look like a difference.
    shades = (values - least) / np.where(spread > 1e-4 * np.maximum(size, 1e-3), spread, np.inf)
    values[abs(values) < 1e-12 * size] = 0
    shape = (max(5.0, 2.2 + 0.9 * len(entries)), 1.4 + 0.3 * len(table))
    figure, axes = pyplot.subplots(figsize=shape, layout="constrained")
    axes.imshow(shades, cmap="Blues", vmin=-0.1, vmax=1.7, aspect="auto")
    for row, column in itertools.product(*map(range, values.shape)):
        axes.text(column, row, f"{values[row, column]:.4g}", ha="center", va="center", fontsize="small")
    headings = [f"{k}\n{entry.objective:.6g}" for k, entry in enumerate(entries, 1)]
    axes.set_xticks(range(len(entries)), headings, fontsize="small")
    axes.set_yticks(range(len(table)), list(map(plain, table)))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set(title="Optima by rank, with their objectives", xlabel="darker is larger, within a row")
    return figure


def size_distribution(
    run: Any, *, by: Literal["number", "volume"] = "number", diameters: bool = False, kind: str | None = None
) -> Any:
    """Plot the sizes in a run of ``pemc.simulate`` at up to eight times. The keywords are ``Run.distribution``'s."""
    from pyomo_acp.pemc.results import Run

    if not isinstance(run, Run):
        raise InputError(
            f"size_distribution() needs what pemc.simulate returned, not {type(run).__name__}. "
            "Of replicates, pass one of their runs."
        )
    shown = np.unique(np.linspace(0, len(run.times) - 1, _MOST_TIMES).round().astype(int))
    ends = run.quantile([0, 1], diameters=diameters, kind=kind)[shown]
    if not (ends > 0).any():
        raise InputError("There are no particles to plot at any of the run's times.")
    edges = np.geomspace(ends[ends > 0].min() / 1.1, np.nanmax(ends) * 1.1, 31)
    amounts = run.distribution(edges, by=by, diameters=diameters, kind=kind)
    figure, (axes,) = new_figure()
    for index, colour in zip(shown, pyplot.get_cmap("viridis")(np.linspace(0, 0.85, len(shown))), strict=True):
        density = amounts[index] / (amounts[index].sum() or 1.0) / np.diff(np.log10(edges))
        axes.stairs(density, edges, color=colour, linewidth=1.6, label=f"t = {run.times[index]:g}")
    size = "diameter" if diameters else "volume"
    axes.set(xscale="log", xlabel=f"particle {size}", ylabel=f"{by} fraction per decade of size")
    axes.legend()
    return figure


def outcomes(results: Any) -> Any:
    """Plot the distribution of the objective at the chosen design, for a model under uncertainty."""
    check = _report(results).uncertainty
    if check is None:
        raise InputError("These results have no outcomes. That needs a model with a Suffix named 'uncertain'.")
    values = check.outcomes[np.isfinite(check.outcomes)]
    if not len(values):
        raise InputError("There are no outcomes to plot, since the model failed in every sample of the check.")
    figure, (axes,) = new_figure()
    low, high = np.quantile(values, [0.05, 0.95])
    is_constant = np.ptp(values) <= 1e-9 * abs(values).max()
    span = (low - 0.05 * (abs(low) or 1), low + 0.05 * (abs(low) or 1)) if is_constant else None
    axes.axvspan(low, high, color="0.92", zorder=0, label="5% to 95%")
    axes.hist(values, bins=int(np.clip(np.sqrt(len(values)), 5, 51)), range=span, density=True, alpha=0.8)
    axes.axvline(values.mean(), color="black", label=f"sample mean {values.mean():.5g}")
    value, lower, upper = check.objective
    if check.statistic in ("quantile", "cvar"):
        axes.axvline(value, color="C3", linestyle="--", label=check.statistic)
    title = f"{check.statistic} {value:.5g} (95% interval {lower:.5g} to {upper:.5g})"
    axes.set(title=title, xlabel=f"objective in {len(values):,} fresh samples", ylabel="probability density")
    axes.legend()
    return figure
