"""Read a model's ContinuousSets as separate simulations, which share what has no time index."""

import logging
from collections.abc import Sequence
from typing import Any

from pyomo import core
from pyomo.dae import DerivativeVar

from pyomo_acp.errors import ModelError
from pyomo_acp.read.draft import Draft
from pyomo_acp.read.dynamic.reader import DynamicReader, Inputs, Timetable
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Timing
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.read.statements import Statement
from pyomo_acp.runtime.budget import Budget

logger = logging.getLogger("pyomo.acp")


def _require_separate(model: Any, timings: list[Timing]) -> None:
    for component in model.component_objects((core.Var, DerivativeVar, core.Constraint), active=True):
        member = next(iter(component.values()), None)
        sets = [each.time for each in timings if member is not None and each.locate(member).time is not None]
        if len(sets) > 1:
            raise ModelError(
                f"'{component.name}' is indexed by ContinuousSets {' and '.join(repr(each.name) for each in sets)}, "
                "and only one of them can be simulated. Discretise the others, for example with "
                "TransformationFactory('dae.finite_difference')."
            )


class Experiments:
    """One ``DynamicReader`` for each of the ContinuousSets, of which there may be none."""

    def __init__(
        self,
        draft: Draft,
        model: Any,
        sets: Sequence[Any],
        statements: list[Statement],
        decisions: Sequence[Any],
        shaping: Shaping,
        budget: Budget,
        inputs: Inputs | None,
    ) -> None:
        self._timings = list(map(Timing, sets))
        if len(sets) > 1:
            _require_separate(model, self._timings)
        self._readers: list[DynamicReader] = []
        for time in sets:
            draft.stand_in = self._refuse_another_time if len(sets) > 1 else None
            survey = Survey(model, time, statements, draft.uncertain)
            own = None if inputs is None else {key: inputs[key] for key in inputs if key in survey.members}
            self._readers.append(DynamicReader(draft, model, survey, decisions, shaping, budget, own))
            statements = self._readers[-1].statements
        draft.stand_in = self._stand_in if sets else None
        if inputs is not None and sets:
            statements = [each for each in statements if self._is_initial_condition(each.component)]
        self.statements = statements  # those that no simulation sees to
        self.decisions = [each for each in decisions if not any(reader.is_in_time(each) for reader in self._readers)]
        if sets and shaping != Shaping() and not any(reader.has_free_controls for reader in self._readers):
            logger.warning("Options 'stages', 'profile' and 'elements' have no effect: the model has no free control.")

    def _is_initial_condition(self, component: Any) -> bool:
        """Whether it starts a simulation, perhaps from the end of another, or has nothing to do with time."""
        agreeing = [reader for reader in self._readers if reader.is_initial_condition(component)]
        return len(agreeing) == len(self._readers) or any(reader.is_used_by(component) for reader in agreeing)

    def _refuse_another_time(self, node: Any) -> None:
        """Raise for a variable of another ContinuousSet in the equations that are being read."""
        if not hasattr(node, "parent_component") or not node.is_variable_type() or node.fixed:
            return
        current = self._timings[len(self._readers)]
        if any(timing.locate(node).time is not None for timing in self._timings if timing is not current):
            raise ModelError(
                f"The equations over '{current.time.name}' use '{node.name}', which belongs to another ContinuousSet. "
                "Use a Var with no time index there, and a Constraint that makes the two equal."
            )

    def _stand_in(self, node: Any) -> int | None:
        return next((found for reader in self._readers if (found := reader.stand_in(node)) is not None), None)

    def finish(self) -> list[Timetable]:
        """Add the simulations as the draft's first calls, in the order of the sets."""
        return [reader.finish() for reader in reversed(self._readers)][::-1]
