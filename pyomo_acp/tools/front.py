"""A Pareto front, as a sequence of designs and as text, CSV, JSON and a picture."""

import importlib.util
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, overload

from pyomo_acp.errors import InputError
from pyomo_acp.interface.report import PoolEntry
from pyomo_acp.interface.trajectory import Trajectory
from pyomo_acp.problem.uncertainty import Interval
from pyomo_acp.tools.table import csv_text, html_table, printable, text_table, writable, write_text

_FORMAT, _VERSION = "pyomo_acp front", 1
_PICTURES = (".png", ".svg", ".pdf")
_MOST_CHOICES = 6  # discrete variables that get a column in the printed table
_USUAL_DIGITS, _MOST_DIGITS = 6, 15


def savable(path: str | os.PathLike[str]) -> Path:
    """Check that a front can be saved under this name, and return it as a Path."""
    path = writable(path, (".csv", ".json", *_PICTURES))
    if path.suffix.lower() in _PICTURES and importlib.util.find_spec("matplotlib") is None:
        raise InputError(f"Drawing '{path}' needs matplotlib. Install the extra: pip install \"pyomo_acp[plot]\"")
    return path


def _column(levels: Sequence[float]) -> list[str]:
    """The numbers with equally many decimals, and enough of them to show the differences."""
    size = max(map(abs, levels), default=0.0) or 1.0
    spread = max(levels, default=0.0) - min(levels, default=0.0) or size
    digits = min(max(_USUAL_DIGITS, 4 + round(math.log10(size / spread))), _MOST_DIGITS)
    if not 1e-3 <= size < 1e12:
        return [f"{level:.{digits - 1}e}" for level in levels]
    return [f"{level:z.{max(digits - 1 - math.floor(math.log10(size)), 0)}f}" for level in levels]


@dataclass(frozen=True, eq=False)
class Design:
    """One point of a Pareto front.

    It holds names and numbers only, so it can be pickled, or loaded into a clone of the model.

    Attributes:
        objectives: the values of the objectives, in the order and the senses given
        violation: the largest violation of any constraint
        structure: a number from 1, which designs with the same ``choices`` share
        choices: the values of the discrete variables, by name
        values: the values of all the variables, by name
        intervals: under uncertainty, each objective's 95% confidence interval
        trajectory: the ``Trajectory`` of a dynamic model, which ``plot.profiles`` draws
    """

    objectives: tuple[float, ...]
    violation: float
    structure: int
    choices: Mapping[str, float] = field(repr=False)
    values: Mapping[str, float] = field(repr=False)
    intervals: tuple[Interval, ...] = field(repr=False)
    trajectory: Trajectory | None = field(repr=False)
    _entry: PoolEntry = field(repr=False)

    def load(self, model: Any) -> None:
        """Give the model's variables the values of this design."""
        self._entry.load(model)


@dataclass(frozen=True, repr=False, eq=False)
class Front(Sequence[Design]):
    """What ``pareto`` returns: a sequence of designs, from the best in the first objective to the worst.

    Attributes:
        designs: the designs, which indexing the front or iterating over it also gives
        model: the model's name
        names: the names of the objectives
        senses: whether each objective is minimised or maximised
        statistics: under uncertainty, the statistic of each objective
        message: what was found, and what cut the run short
        stop: ``stalled`` if the run ended by itself; otherwise ``time``, ``evaluations``, ``interrupted``,
            ``diverged``, or ``proved`` if the model is infeasible
        solver: the solver of the searches
        seed: the seed of the run
        evaluations: the evaluations of the whole run
        seconds: the time of the whole run
    """

    model: str
    names: tuple[str, ...]
    senses: tuple[str, ...]
    statistics: tuple[str, ...]
    designs: tuple[Design, ...]
    solver: str
    seed: int
    stop: str
    message: str
    evaluations: int
    seconds: float

    def __len__(self) -> int:
        return len(self.designs)

    @overload
    def __getitem__(self, index: int) -> Design: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Design]: ...
    def __getitem__(self, index: int | slice) -> Design | Sequence[Design]:
        return self.designs[index]

    def _labels(self) -> list[str]:
        statistics = [f" {each}" for each in self.statistics] or [""] * len(self.names)
        parts = zip(self.names, self.senses, statistics, strict=True)
        return [printable(f"{name} ({sense[:3]}{statistic})") for name, sense, statistic in parts]

    def _varying_choices(self) -> list[str]:
        names = self.designs[0].choices if self.designs else ()
        return [name for name in names if len({design.choices.get(name) for design in self}) > 1]

    def _table(self) -> tuple[str, list[Sequence[str]], int, list[str]]:
        columns = [["design", *map(str, range(len(self)))]]
        for k, label in enumerate(self._labels()):
            columns.append([label, *_column([design.objectives[k] for design in self])])
        notes, choices = [printable(self.message)], self._varying_choices()
        if choices:
            columns.append(["structure", *(str(design.structure) for design in self)])
        if len(choices) > _MOST_CHOICES:
            notes.append(f"The structures differ in {len(choices)} discrete variables, which the CSV and JSON list.")
        else:
            columns += [[printable(name), *(f"{design.choices[name]:g}" for design in self)] for name in choices]
        return printable(f"Pareto front of model {self.model}"), list(zip(*columns, strict=True)), 0, notes

    def __repr__(self) -> str:
        return text_table(*self._table()) if self.designs else printable(self.message)

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def to_csv(self) -> str:
        """A line for each design: its number, objectives, structure and violation, and then every variable."""
        variables = list(dict.fromkeys(name for design in self for name in design.values))
        lines: list[Sequence[Any]] = [["design", *self.names, "structure", "violation", *variables]]
        for k, design in enumerate(self):
            values = (float(design.values[name]) if name in design.values else None for name in variables)
            lines.append([k, *design.objectives, design.structure, design.violation, *values])
        return csv_text(lines)

    def to_json(self) -> str:
        """The run, its objectives and every design with its variables, as JSON."""
        statistics = self.statistics or [None] * len(self.names)
        objectives = zip(self.names, self.senses, statistics, strict=True)
        run = ("model", "solver", "seed", "stop", "message", "evaluations", "seconds")
        content = {
            "format": _FORMAT,
            "version": _VERSION,
            **{name: getattr(self, name) for name in run},
            "objectives": [{"name": name, "sense": sense, "statistic": kind} for name, sense, kind in objectives],
            "designs": [
                {
                    "objectives": design.objectives,
                    "intervals": [[each.lower, each.upper] for each in design.intervals] or None,
                    "structure": design.structure,
                    "violation": design.violation,
                    "variables": design.values,
                }
                for design in self
            ],
        }
        return json.dumps(content, indent=2, allow_nan=False)

    def plot(self) -> Any:
        """Draw the designs, with a mark for each structure. Returns a matplotlib Figure."""
        from pyomo_acp.tools.front_picture import draw  # which needs matplotlib

        if not self.designs:
            raise InputError(f"There is no front to plot. {self.message}")
        choices = self._varying_choices()
        legend = {design.structure: {name: design.choices[name] for name in choices} for design in self}
        return draw(self._labels(), [(design.structure, design.objectives) for design in self], legend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save as ``.csv`` or ``.json``, or the plot as ``.png``, ``.svg`` or ``.pdf``, by the end of the name."""
        path = savable(path)
        if path.suffix.lower() not in _PICTURES:
            write_text(path, self.to_csv() if path.suffix.lower() == ".csv" else self.to_json())
            return
        from pyomo_acp.tools.figures import pyplot

        figure = self.plot()
        figure.savefig(path)
        pyplot.close(figure)
