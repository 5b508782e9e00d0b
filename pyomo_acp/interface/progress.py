"""What the ``callback`` option is shown."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from pyomo_acp.interface.log import Log
from pyomo_acp.problem.incumbent import Listener
from pyomo_acp.problem.options import Options
from pyomo_acp.problem.outcome import Improvement
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.interleaving import alone


@dataclass(frozen=True)
class Progress:
    """What the option ``callback`` is given: a new best point, which has not yet been checked against your model.

    Attributes:
        evaluations: the evaluations made so far
        seconds: the time taken so far
        objective: the point's objective, in the model's own sense
        violation: its largest violation of any constraint
        feasible: whether that violation is within ``feas_tol``
        found_by: the part of the search that found it
        values: the values of its variables, by name
    """

    evaluations: int
    seconds: float
    objective: float
    violation: float
    feasible: bool
    found_by: str
    _find_values: Callable[[], dict[str, float]] = field(repr=False, compare=False)

    @functools.cached_property
    def values(self) -> Mapping[str, float]:
        """The values of the variables, by name."""
        return self._find_values()


def _values(reading: Reading, point: np.ndarray) -> dict[str, float]:
    pairs = ((reading.original(variable), value) for variable, value in reading.assignment(np.nan_to_num(point)))
    unknown = {id(column.variable) for column, value in zip(reading.columns, point, strict=True) if np.isnan(value)}
    return {variable.name: value for variable, value in pairs if variable is not None and id(variable) not in unknown}


class Observers:
    """The log and the user's callback."""

    def __init__(self, log: Log, options: Options, budget: Budget) -> None:
        self.log, self._options, self._budget = log, options, budget
        self.seen_up_to = 0  # evaluations; a resumed run passes some improvements again
        self.has_asked_to_stop = False

    def listener(self, reading: Reading, is_logged: bool = True) -> Listener:
        def listen(step: Improvement, point: np.ndarray) -> None:
            if is_logged:
                self.log.improvement(step)
            if self._options.callback is None or step.evaluations <= self.seen_up_to or self.has_asked_to_stop:
                return
            progress = Progress(
                int(step.evaluations),
                step.seconds,
                float(reading.sign * step.objective),
                float(step.violation),
                bool(step.violation <= self._options.feas_tol),
                step.found_by,
                functools.partial(_values, reading, point.copy()),
            )
            with alone():
                answer = self._options.callback(progress)
            if isinstance(answer, bool | np.bool_) and answer:  # a count that file.write returned is no request
                self.has_asked_to_stop = self._budget.interrupted = True

        return listen
