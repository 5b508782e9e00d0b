"""What a solver object keeps of the models that it has solved, so that solving one again is quick."""

import threading
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo_acp.problem.problem import Candidate
from pyomo_acp.read.model import read_for_refreshing, read_model
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.refresh import Refresher
from pyomo_acp.read.snapshot import is_same, snapshot
from pyomo_acp.runtime.budget import Budget

_MOST_MODELS = 4  # a plant, its estimator and its controller may take turns


class Recollection(NamedTuple):
    """A model as it stands now, and what its last solve found."""

    reading: Reading
    optima: Sequence[Candidate]  # best first; none unless the variables are the same
    is_refreshed: bool  # only its numbers have changed, so the rows are the same too


class _Kept(NamedTuple):
    marks: list[Any]  # the snapshot and the decisions
    tolerance: float
    refresher: Refresher | None
    variables: list[Any]
    optima: Sequence[Candidate] = ()


class Memory:
    """Holds the last few models weakly. A pickle or a deep copy remembers nothing."""

    def __init__(self) -> None:
        self._kept: weakref.WeakKeyDictionary[Any, _Kept] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def read(
        self, model: Any, budget: Budget, tolerance: float, decisions: Sequence[Any], shaping: Shaping
    ) -> Recollection:
        """Refresh the last reading of the model if that is sure to be right, and otherwise read it."""
        with self._lock:
            last = self._kept.pop(model, None)
        structure = snapshot(model) if shaping == Shaping() else None
        marks = [] if structure is None else [*structure, None, *decisions]
        if last and last.refresher and last.tolerance == tolerance and is_same(marks, last.marks):
            reading = last.refresher.refreshed(model)
            if reading is not None:
                self._keep(model, last._replace(optima=()))
                return Recollection(reading, last.optima, True)
        if structure is None:
            reading, refresher = read_model(model, budget, tolerance, decisions, shaping), None
        else:
            reading, refresher = read_for_refreshing(model, budget, tolerance, decisions)
        if reading.problem.calls:  # each start would be paid for
            return Recollection(reading, (), False)
        variables = [reading.original(column.variable) for column in reading.columns]
        self._keep(model, _Kept(marks, tolerance, refresher, variables))
        return Recollection(reading, last.optima if last and is_same(variables, last.variables) else (), False)

    def note_optima(self, model: Any, optima: Sequence[Candidate]) -> None:
        """Keep what the solve that followed ``read`` has found."""
        with self._lock:
            if model in self._kept:
                self._kept[model] = self._kept[model]._replace(optima=optima)

    def _keep(self, model: Any, kept: _Kept) -> None:
        with self._lock:
            self._kept[model] = kept
            for oldest in list(self._kept)[:-_MOST_MODELS]:
                del self._kept[oldest]
