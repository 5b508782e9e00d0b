"""The pieces' equations as one system, from the states and the profiles to rates, residuals and paths."""

import math
from collections.abc import Collection

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.tape import Tape
from pyomo_acp.problem.dynamics import Path
from pyomo_acp.read.dynamic.assembly import RESIDUAL, Assembly
from pyomo_acp.read.dynamic.phases import Phase, Phases
from pyomo_acp.read.dynamic.pieces import Piece
from pyomo_acp.read.dynamic.snapshots import INTEGRAND, LOWER, UPPER, Label, Snapshot
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, describe

_MOST_UNKNOWNS = 1000  # states and algebraic variables in a simulation
_CLOCK: Key = (("clock", ()),)  # the state of a system that has no other
_POSITIONS = np.linspace(0, 1, 33)  # in a piece, at which a bound is sampled


class Equations:
    """Sorts the variables into states, algebraics and controls, and builds the tape that Dynamics wants."""

    def __init__(self, survey: Survey, pieces: list[Piece], decisions: Collection[Key]) -> None:
        self._survey, self._pieces, self._decisions = survey, pieces, decisions
        self._rates = set(survey.derivative_of.values())
        used = self._used_keys()
        self.states = [key for key in used if survey.derivative_of.get(key) in used]
        phases = Phases(pieces, used, {*self.states, *decisions}, self._control_likeness)
        self._phases, self.signals = phases.each, list(phases.signals.values())
        self.algebraics = list(dict.fromkeys(key for phase in self._phases for key in phase.solved.residuals))
        self.controls = [
            key for key in used if key not in self.states and any(self._is_free(key, phase) for phase in self._phases)
        ]
        self.integrals = list(
            dict.fromkeys(label.key for phase in self._phases for label in phase.outputs if label.kind == INTEGRAND)
        )
        self.quantities = [*used, *self.integrals]
        self.determined = set(used) - set(self.states) - set(self.controls)
        self.n_states = max(len(self.states) + len(self.integrals), 1)
        for state, rate in survey.derivative_of.items():
            self._require_equation(state, rate)
        self._require_simulable(used)
        self.tape, self.paths = self._assemble(phases)  # its profiles are the controls, then the signals

    def bounds(self, key: Key) -> tuple[float, float]:
        """A variable's widest bounds over time."""
        lower = min(self._bound_levels(Label(LOWER, key), -math.inf))
        upper = max(self._bound_levels(Label(UPPER, key), math.inf))
        return lower, upper

    def _bound_levels(self, label: Label, missing: float) -> list[float]:
        levels = []
        for piece in self._pieces:
            snapshot = piece.snapshot
            if label not in snapshot.labels:
                return [missing]
            node = int(snapshot.tape.outputs[snapshot.labels.index(label)])
            number = node - len(snapshot.keys) - len(snapshot.statics)
            levels += np.polynomial.polynomial.polyval(_POSITIONS, piece.coefficients[:, number]).tolist()
        return levels

    def is_integer(self, key: Key) -> bool:
        return any(not member.is_continuous() for member in self._survey.members[key].values())

    def _has_a_bound(self, key: Key) -> bool:
        return any(map(math.isfinite, self.bounds(key)))

    def _is_given(self, key: Key) -> bool:
        return all(member.fixed for member in self._survey.members[key].values())

    def _is_rate_limited(self, rate: Key) -> bool:
        return rate in self._decisions or self._has_a_bound(rate) or self._is_given(rate)

    def _used_keys(self) -> dict[Key, None]:
        """The variables in the equations, the states of their derivatives, and derivatives with a limit."""
        used = dict.fromkeys(key for piece in self._pieces for key in piece.snapshot.keys)
        for _ in range(3):  # up and down a chain of derivatives
            for state, rate in self._survey.derivative_of.items():
                if rate in used or (state in used and self._is_rate_limited(rate)):
                    used |= {state: None, rate: None}
        return used

    def _control_likeness(self, snapshot: Snapshot, key: Key) -> tuple[bool, bool, int]:
        """Rank a variable, so that what is left without an equation, as a control, is bounded or whole."""
        is_boxed = Label(LOWER, key) in snapshot.labels and Label(UPPER, key) in snapshot.labels
        return self.is_integer(key), key not in self._rates, 2 * is_boxed + 3 * (key not in snapshot.alone)

    def _is_free(self, key: Key, phase: Phase) -> bool:
        is_solved = key in phase.solved.definitions or key in phase.solved.residuals
        return not is_solved and (key in phase.keys or key in self._rates)

    def _require_equation(self, state: Key, rate: Key) -> None:
        """Raise if a derivative has no equation, unless a bound or a constraint shows that it is a control."""
        if rate in self._decisions or state in self._decisions or self._is_given(rate):
            return
        if state in self.controls:
            raise without_equation(state, rate)
        if rate in self.controls:
            appears = [rate in phase.keys for phase in self._phases]
            is_partial = not all(appears) and not all(self._is_free(rate, phase) for phase in self._phases)
            if is_partial or not (any(appears) or self._has_a_bound(rate)):
                raise without_equation(state, rate)

    def _require_simulable(self, used: Collection[Key]) -> None:
        for key in used:
            if self.is_integer(key) and key not in self.controls:
                raise ModelError(
                    f"Variable '{describe(key)}' is discrete, but an equation sets it. Discretise the model first."
                )
        _require_at_most(self.n_states + len(self.algebraics))

    def _assemble(self, phases: Phases) -> tuple[Tape, list[Path]]:
        whole = Assembly(phases, [*self.states, *self.integrals] or [_CLOCK], self.algebraics, self.controls)
        rates = [whole.level(self._survey.derivative_of[key]) for key in self.states]
        rates += [whole.level(Label(INTEGRAND, key)) for key in self.integrals]
        residuals = [whole.level(Label(RESIDUAL, key)) for key in self.algebraics]
        paths = whole.paths()
        quantities = [whole.unknowns[key] if key in self.integrals else whole.level(key) for key in self.quantities]
        outputs = [*(rates or [whole.build.one]), *residuals, *(node for _, node in paths), *quantities]
        return whole.finish(outputs), [path for path, _ in paths]


def _require_at_most(n_unknowns: int) -> None:
    if n_unknowns > _MOST_UNKNOWNS:
        raise ModelError(f"The model has more than {_MOST_UNKNOWNS} states, too many to simulate. Discretise it first.")


def require_few_states(survey: Survey) -> None:
    """Raise if the constraints hold too many derivatives. Counting them is far quicker than reading the equations."""
    rates, used = set(survey.derivative_of.values()), set[Key]()
    for component, _ in survey.statements if len(rates) > _MOST_UNKNOWNS else ():
        if component.ctype is Constraint:
            used |= rates.intersection(survey.timing.locate(each).key for each in identify_variables(component.expr))
            _require_at_most(len(used))


def without_equation(state: Key, rate: Key) -> ModelError:
    return ModelError(
        f"State '{describe(state)}' has no equation for its derivative '{describe(rate)}' at some or all times. "
        "Add a Constraint with a rule, indexed by the ContinuousSet. If it is a control, list it in decisions."
    )
