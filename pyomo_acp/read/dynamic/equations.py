"""The pieces' equations as one system, from the states and the profiles to rates, residuals and paths."""

import math
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.problem.dynamics import Path
from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.tape import Tape, TapeBuilder
from pyomo_acp.read.dynamic import causality
from pyomo_acp.read.dynamic.pieces import Piece
from pyomo_acp.read.dynamic.snapshots import EQUALITY, INEQUALITY, INTEGRAND, LOWER, UPPER, Label
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, describe

_MOST_UNKNOWNS = 1000
_CLOCK: Key = (("clock", ()),)


class Signal(NamedTuple):
    """Something known that changes from piece to piece: by piece, polynomial coefficients or one variable."""

    table: list[list[Any]]
    is_variable: bool = False


class _Phase(NamedTuple):
    """The pieces that share a form."""

    outputs: dict[Label, int]
    solved: causality.Solved
    keys: list[Key]


class Equations:
    """``tape`` is laid out as Dynamics wants it. Its profiles are the controls and then the signals."""

    def __init__(self, survey: Survey, pieces: list[Piece], decisions: Collection[Key]) -> None:
        self._survey, self._pieces, self._decisions = survey, pieces, decisions
        self._build = TapeBuilder()
        self._signals: dict[Hashable, tuple[int, Signal]] = {}
        forms: dict[Hashable, list[int]] = {}
        for number, piece in enumerate(pieces):
            forms.setdefault(piece.snapshot.signature, []).append(number)
        self._rates = set(survey.derivative_of.values())
        used = self._used_keys()
        self.states = [key for key in used if survey.derivative_of.get(key) in used]
        self._nodes = {key: self._build.input() for key in used}
        self._phases = [self._read_phase(numbers) for numbers in forms.values()]
        self._phase_node = self._signal([[float(list(forms).index(piece.snapshot.signature))] for piece in pieces])
        self.algebraics = list(dict.fromkeys(key for phase in self._phases for key in phase.solved.residuals))
        self.controls = [
            key for key in used if key not in self.states and any(self._is_free(key, phase) for phase in self._phases)
        ]
        self._require_equations()
        self.integrals = list(
            dict.fromkeys(label.key for phase in self._phases for label in phase.outputs if label.kind == INTEGRAND)
        )
        self.quantities = [*used, *self.integrals]
        self.determined = set(used) - set(self.states) - set(self.controls)
        self.paths: list[Path] = []
        self.signals = [signal for _, signal in self._signals.values()]
        self.n_states = max(len(self.states) + len(self.integrals), 1)
        if self.n_states + len(self.algebraics) > _MOST_UNKNOWNS:
            raise ValueError(
                f"The model has more than {_MOST_UNKNOWNS} states, too many to simulate. Discretise it first."
            )
        self.tape = self._assemble()

    def bounds(self, key: Key) -> tuple[float, float]:
        """The widest over time."""
        ends = []
        for kind, widest, missing in ((LOWER, min, -math.inf), (UPPER, max, math.inf)):
            levels = []
            for piece in self._pieces:
                snapshot = piece.snapshot
                if Label(kind, key) not in snapshot.labels:
                    levels.append(missing)
                    continue
                number = (
                    int(snapshot.tape.outputs[snapshot.labels.index(Label(kind, key))])
                    - len(snapshot.keys)
                    - len(snapshot.statics)
                )
                levels += np.polynomial.polynomial.polyval(
                    np.linspace(0, 1, 33), piece.coefficients[:, number]
                ).tolist()
            ends.append(widest(levels))
        return ends[0], ends[1]

    def _used_keys(self) -> dict[Key, None]:
        """Those in the equations, the states of their derivatives, and derivatives whose bounds limit a rate."""
        used = dict.fromkeys(key for piece in self._pieces for key in piece.snapshot.keys)
        for _ in range(3):  # up and down a chain of derivatives
            for state, rate in self._survey.derivative_of.items():
                is_limit = (
                    state in used
                    and rate not in used
                    and (rate in self._decisions or any(map(math.isfinite, self.bounds(rate))))
                )
                is_given = state in used and all(member.fixed for member in self._survey.members[rate].values())
                if rate in used or is_limit or is_given:
                    used |= {state: None, rate: None}
        return used

    def _signal(self, table: list[list[Any]], is_variable: bool = False) -> int:
        if not is_variable:
            degree = max((k for row in table for k, coefficient in enumerate(row) if coefficient), default=0)
            table = [[*row, *[0.0] * degree][: degree + 1] for row in table]
            if degree == 0 and all(row == table[0] for row in table):
                return self._build.constant(table[0][0])
        name = is_variable, tuple(tuple(map(id, row) if is_variable else row) for row in table)
        if name not in self._signals:
            self._signals[name] = self._build.input(), Signal(table, is_variable)
        return self._signals[name][0]

    def _read_phase(self, numbers: list[int]) -> _Phase:
        own = set(numbers)
        # The other pieces repeat the first one's entry, so that what is constant in this phase stays so.
        pieces = [piece if k in own else self._pieces[numbers[0]] for k, piece in enumerate(self._pieces)]
        snapshot = pieces[numbers[0]].snapshot
        inputs = [self._nodes[key] for key in snapshot.keys]
        inputs += [
            self._signal([[piece.snapshot.statics[k]] for piece in pieces], True) for k in range(len(snapshot.statics))
        ]
        inputs += [
            self._signal([piece.coefficients[:, k].tolist() for piece in pieces]) for k in range(len(snapshot.numbers))
        ]
        outputs = dict(zip(snapshot.labels, self._build.call(snapshot.tape, inputs), strict=True))
        equalities = {label.key: node for label, node in outputs.items() if label.kind == EQUALITY}
        known = {*self.states, *self._decisions}
        return _Phase(
            outputs,
            causality.solve(self._build, equalities, self._nodes, known, self._preference(outputs, snapshot.alone)),
            snapshot.keys,
        )

    def _preference(self, outputs: Collection[Label], alone: Collection[Key]) -> Callable[[Key], Any]:
        """Nothing marks a variable as a control. What is left without an equation should be bounded, or whole."""

        def unlikeliness(key: Key) -> tuple[bool, bool, int]:
            is_boxed = Label(LOWER, key) in outputs and Label(UPPER, key) in outputs
            return self.is_integer(key), key not in self._rates, 2 * is_boxed + 3 * (key not in alone)

        return unlikeliness

    def is_integer(self, key: Key) -> bool:
        return any(not member.is_continuous() for member in self._survey.members[key].values())

    def _is_free(self, key: Key, phase: _Phase) -> bool:
        is_solved = key in phase.solved.definitions or key in phase.solved.residuals
        return not is_solved and (key in phase.keys or key in self._rates)

    def _require_equations(self) -> None:
        for state, rate in self._survey.derivative_of.items():
            is_in_use = any(rate in phase.keys for phase in self._phases) or any(map(math.isfinite, self.bounds(rate)))
            is_partial = any(not self._is_free(rate, phase) for phase in self._phases) and any(
                rate not in phase.keys for phase in self._phases
            )
            is_meant = (
                rate in self._decisions
                or state in self._decisions
                or all(each.fixed for each in self._survey.members[rate].values())
            )
            if not is_meant and (state in self.controls or (rate in self.controls and (is_partial or not is_in_use))):
                raise without_equation(state, rate)
        for key in self._nodes:
            if self.is_integer(key) and key not in self.controls:
                raise ValueError(
                    f"Variable '{describe(key)}' is discrete, but an equation sets it. Discretise the model first."
                )

    def _assemble(self) -> Tape:
        source, build = self._build, TapeBuilder()
        unknowns = {key: build.input() for key in [*([*self.states, *self.integrals] or [_CLOCK]), *self.algebraics]}
        controls = {key: build.input() for key in self.controls}
        signals = {node: build.input() for node, _ in self._signals.values()}
        phase_node = signals.get(self._phase_node, build.zero)
        by_phase = []
        for phase in self._phases:
            mapped = signals | {
                node: unknowns.get(key, controls.get(key, build.zero)) for key, node in self._nodes.items()
            }
            levels: dict[Any, int] = {
                ("residual", key): build.apply(Op.SUB, unknowns[key], controls.get(key, build.zero))
                for key in self.algebraics
            }
            for key, node in phase.solved.definitions.items():
                level = build.substitute(source, mapped, node)
                if key in unknowns:  # implicit in another phase
                    levels["residual", key] = build.apply(Op.SUB, unknowns[key], level)
                else:
                    mapped[self._nodes[key]] = level
            levels |= {
                ("residual", key): build.substitute(source, mapped, node)
                for key, node in phase.solved.residuals.items()
            }
            levels |= {
                label: build.substitute(source, mapped, node)
                for label, node in phase.outputs.items()
                if label.kind != EQUALITY
            }
            by_phase.append(levels | {key: mapped[node] for key, node in self._nodes.items()})

        def merged(name: Any, missing: int = build.zero) -> int:
            nodes = [levels.get(name, missing) for levels in by_phase]
            if len(set(nodes)) == 1:
                return nodes[0]
            is_on = (build.apply(Op.EQ, phase_node, build.constant(k)) for k in range(len(nodes)))
            return build.chain(Op.ADD, [build.apply(Op.GUARD, *pair) for pair in zip(is_on, nodes, strict=True)])

        rates = [merged(self._survey.derivative_of[key]) for key in self.states]
        rates += [merged(Label(INTEGRAND, key)) for key in self.integrals]
        paths = self._add_paths(build, by_phase, merged, list(unknowns), controls)
        quantities = [unknowns[key] if key in self.integrals else merged(key) for key in self.quantities]
        outputs = [
            *(rates or [build.one]),
            *(merged(("residual", key)) for key in self.algebraics),
            *paths,
            *quantities,
        ]
        return build.finish([*unknowns.values(), *controls.values(), *signals.values()], outputs)

    def _add_paths(
        self,
        build: TapeBuilder,
        by_phase: list[dict[Any, int]],
        merged: Callable[[Any, int], int],
        unknowns: list[Key],
        controls: dict[Key, int],
    ) -> list[int]:
        nodes, slack = [], build.constant(-1.0)
        for label in dict.fromkeys(label for phase in self._phases for label in phase.outputs):
            key, is_bound = label.key, label.kind in (LOWER, UPPER) and label.key in self._nodes
            if label.kind != INEQUALITY and not is_bound:
                continue
            path = Path(describe(key))
            if is_bound:
                bound = build.known.get(merged(label, build.undefined), math.nan)
                if not math.isnan(bound) and merged(key, build.zero) == controls.get(key):
                    continue  # the profile keeps to it
                if not math.isnan(bound) and key in unknowns:
                    path = Path(path.name, unknowns.index(key), bound, label.kind == UPPER)
                for levels in by_phase:
                    if label in levels:
                        levels[label] = build.apply(
                            Op.SUB, *[levels[key], levels[label]][:: 1 if label.kind == UPPER else -1]
                        )
            self.paths.append(path)
            nodes.append(merged(label, slack))
        return nodes


def without_equation(state: Key, rate: Key) -> ValueError:
    return ValueError(
        f"State '{describe(state)}' has no equation for its derivative '{describe(rate)}' at some or all times. "
        "Add a Constraint with a rule, indexed by the ContinuousSet. If it is a control, list it in decisions."
    )
