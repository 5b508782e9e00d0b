"""Snapshots of a model at any time. A discretised one is read as it stands; any other has its rules called."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyomo import core

from pyomo_acp.errors import ModelError
from pyomo_acp.read.dynamic.rules import Copy, follows_rule, integrand_rule, rule_function
from pyomo_acp.read.dynamic.snapshots import INTEGRAND, LOWER, UPPER, Given, Label, Snapshot, SnapshotReader
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, Timing, describe, integrals, is_discretised
from pyomo_acp.runtime.budget import Budget


class Sampler:
    def __init__(self, model: Any, survey: Survey, given: Given, budget: Budget) -> None:
        self.survey, self._given, self._budget = survey, given, budget
        self._copy = None if survey.is_discretised else Copy(model)
        own = self._copy.of if self._copy else lambda component: component
        self._timing = Timing(own(survey.timing.time))
        self._own_times = set(survey.times)
        self._constraints = [(own(component), self._active_indices(own(component))) for component in survey.constraints]
        self._blocks = [(own(component), self._active_indices(own(component))) for component in survey.blocks]
        self._integrals = [own(integral) for integral in integrals(model) if _is_along(integral, survey)]
        self._snapshots: dict[float, Snapshot] = {}
        with self._rules_on_the_copy():
            if self._copy:
                self._require_rules_of_time([own(each) for each in (*survey.constraints, *survey.expressions)])
            self._bounds = {key: self._lasting_bounds(key) for key in survey.members}

    @property
    def hints(self) -> list[float]:
        """The numbers in the rules that could be times."""
        return self._copy.scope.times_within(self.survey.times[0], self.survey.times[-1]) if self._copy else []

    def __call__(self, time: float) -> Snapshot:
        if time not in self._snapshots:
            self._budget.require()
            if time not in self._timing.time:
                self._timing.time.add(time)
            with self._rules_on_the_copy():
                self._snapshots[time] = self._take(time)
        return self._snapshots[time]

    def _rules_on_the_copy(self) -> contextlib.AbstractContextManager[None]:
        return self._copy.scope.with_copies() if self._copy else contextlib.nullcontext()

    def _by_other_indices(self, component: Any) -> dict[tuple[Any, ...], list[Any]]:
        members: dict[tuple[Any, ...], list[Any]] = {}
        for data in component.values():
            members.setdefault(self._timing.locate(data).key[-1][1], []).append(data)
        return members

    def _active_indices(self, component: Any) -> list[tuple[Any, ...]]:
        """A component's indices other than time, without those whose members the user has all deactivated."""
        members = self._by_other_indices(component)
        indices = self._timing.other_indices(component)
        return [rest for rest in indices if rest not in members or any(data.active for data in members[rest])]

    def _require_rules_of_time(self, components: list[Any]) -> None:
        """Raise unless the rules are current and need only the time: between the points, they alone speak."""
        witnesses = []
        for component in filter(rule_function, components):
            for members in self._by_other_indices(component).values():
                active = [data for data in reversed(members) if data.active]
                witness = next(filter(follows_rule, active), None)
                if witness is not None:
                    witnesses.append(witness)
                elif active:
                    raise ModelError(
                        f"{component.ctype.__name__} '{component.name}' is no longer what its rule gives: it was "
                        "edited, or a Python variable that the rule uses has changed. Declare it again with the "
                        "right rule, or discretise the model first."
                    )
        before, last = self.survey.times[-2:]
        self._timing.time.add(before + 0.577 * (last - before))
        for witness in itertools.filterfalse(follows_rule, witnesses):
            raise ModelError(
                f"The rule of '{witness.parent_component().name}' depends on which points the ContinuousSet has. "
                "Index it by a plain list of times, limit a rate by a DerivativeVar, or discretise the model first."
            )

    def _lasting_bounds(self, key: Key) -> list[float | None]:
        """The bounds that were set on all the model's own points, and so are meant between them too.

        None where the Var's declaration gives the bound.
        """
        own = np.array([_bounds(member) for member in self.survey.members[key].values()])
        times = self.survey.times
        if self._copy is None:
            return [own[:, 0].min(), own[:, 1].max()]
        near = times[0] + 1e-7 * (times[-1] - times[0])
        if near not in self._timing.time:
            self._timing.time.add(near)
        is_set = (own == own[0]).all(axis=0) & ~np.isclose(own[0], _bounds(self._timing.find(key, near)), 1e-4)
        return [bound if overrides else None for bound, overrides in zip(own[0], is_set, strict=True)]

    def _constraints_at(self, time: float) -> Iterator[tuple[Key, Callable[[], Any]]]:
        """Each constraint's key, and a function that gives it or None."""
        timing, is_own = self._timing, time in self._own_times
        for component, indices in self._blocks:
            for rest in indices:
                index = timing.index(component, rest, time)
                if (index in component or not is_own) and component[index].active:
                    for data in component[index].component_data_objects(core.Constraint, active=True):
                        existing = functools.partial(_existing, data.parent_component(), data.index())
                        yield timing.locate(data).key, existing
        make = _existing if is_own else _by_rule
        for component, indices in self._constraints:
            parent = timing.locate(component.parent_block()).key
            for rest in indices:
                key = (*parent, (component.local_name, rest))
                yield key, functools.partial(make, component, timing.index(component, rest, time))

    def _integrands_at(self, time: float) -> Iterator[tuple[Key, Callable[[], Any]]]:
        for integral in self._integrals:
            for data in integral.values():
                key = self._timing.locate(data).key
                rest = key[-1][1]
                index = (*rest[: integral.loc], time, *rest[integral.loc :])
                yield key, functools.partial(integrand_rule(integral), integral.parent_block(), *index)

    def _take(self, time: float) -> Snapshot:
        original = self._copy.original if self._copy else lambda variable: variable
        read = SnapshotReader(time, self.survey, self._timing, self._given, original)
        key: Key = ()
        try:
            for key, make in self._constraints_at(time):
                if (constraint := make()) is not None:
                    read.add_constraint(key, constraint)
            for key, make in self._integrands_at(time):
                # A discretised Integral whose rule fails can be read as the sum that it has become.
                with contextlib.suppress(*([] if self._copy else [KeyError])):
                    read.outputs[Label(INTEGRAND, key)] = read(make())
            for key, lasting in self._bounds.items():
                declared = _bounds(self._timing.find(key, time)) if None in lasting else (-math.inf, math.inf)
                for kind, override, bound in zip((LOWER, UPPER), lasting, declared, strict=True):
                    if math.isfinite(bound := bound if override is None else override):
                        read.outputs[Label(kind, key)] = read.number(bound)
        except (ValueError, LookupError, TypeError, ArithmeticError, RuntimeError) as error:
            raise _at_a_new_time(describe(key), time, error) from error
        return read.snapshot()


def _is_along(integral: Any, survey: Survey) -> bool:
    """Whether the Integral belongs to this simulation, and not to that of another ContinuousSet."""
    over = integral.get_continuousset()
    return over is survey.timing.time or is_discretised(over)


def _bounds(variable: Any) -> tuple[Any, Any]:
    lower, upper = variable.bounds
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _existing(component: Any, index: Any) -> Any:
    return component[index] if index in component and component[index].active else None


def _by_rule(component: Any, index: Any) -> Any:
    """Make a constraint's member by its rule. Indexing would take a KeyError inside the rule for Constraint.Skip."""
    if rule_function(component) is None:
        return None
    expression = component.rule(component.parent_block(), index)
    if expression is core.Constraint.Skip:
        return None
    component[index] = expression
    return _existing(component, index)


def _at_a_new_time(name: str, time: float, error: Exception) -> ModelError:
    is_missing_data = isinstance(error, LookupError) or "Param" in str(error)
    way_out = (
        " The equations must hold between the model's own points too. Give a time-indexed Param a default, as a "
        "number or a rule of time. Index measurements by a Set of their own. Or discretise the model first."
    )
    cause = " ".join(str(error).split()) if isinstance(error, ValueError) else f"Its rule raised {error!r}."
    return ModelError(f"Cannot read '{name}' at time {time:g}. {cause}{way_out if is_missing_data else ''}")
