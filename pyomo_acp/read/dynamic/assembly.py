"""The phases as one tape, in which a signal picks the phase that is on."""

import functools
import math
from typing import Any

from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.problem.dynamics import Path
from pyomo_acp.problem.feasibility import MERELY_POSITIVE, unit_of_a_limit
from pyomo_acp.read.dynamic.phases import Phase, Phases
from pyomo_acp.read.dynamic.snapshots import EQUALITY, INEQUALITY, LOWER, UPPER, Label
from pyomo_acp.read.dynamic.timing import Key, describe

RESIDUAL = "residual"


class Assembly:
    """Joins the phases' equations on one tape. A level is named by a variable's Key or by a Label."""

    def __init__(self, phases: Phases, states: list[Key], algebraics: list[Key], controls: list[Key]) -> None:
        self._phases, self._algebraics = phases, algebraics
        self.build = build = TapeBuilder()
        self.unknowns = {key: build.input() for key in (*states, *algebraics)}
        self._controls = {key: build.input() for key in controls}
        self._signals = {node: build.input() for node in phases.signals}
        self._subtract = functools.partial(build.apply, Op.SUB)
        self._levels = [self._levels_of(phase) for phase in phases.each]

    def _levels_of(self, phase: Phase) -> dict[Any, int]:
        build, unknowns, nodes = self.build, self.unknowns, self._phases.nodes
        inputs = self._controls | unknowns
        mapped = self._signals | {node: inputs.get(key, build.zero) for key, node in nodes.items()}
        copied = functools.partial(build.substitute, self._phases.build, mapped)
        levels: dict[Any, int] = {
            Label(RESIDUAL, key): self._subtract(unknowns[key], self._controls.get(key, build.zero))
            for key in self._algebraics
        }
        for key, node in phase.solved.definitions.items():
            if key in unknowns:  # implicit in another phase
                levels[Label(RESIDUAL, key)] = self._subtract(unknowns[key], copied(node))
            else:
                mapped[nodes[key]] = copied(node)
        levels |= {Label(RESIDUAL, key): copied(node) for key, node in phase.solved.residuals.items()}
        levels |= {label: copied(node) for label, node in phase.outputs.items() if label.kind != EQUALITY}
        return levels | {key: mapped[node] for key, node in nodes.items()}

    def level(self, name: Any, missing: int | None = None) -> int:
        """The node of a level over all phases. In those that lack it, it is ``missing``, or zero."""
        missing = self.build.zero if missing is None else missing
        return self._by_phase([levels.get(name, missing) for levels in self._levels])

    def _by_phase(self, nodes: list[int]) -> int:
        if len(set(nodes)) == 1:
            return nodes[0]
        build, number = self.build, self._signals[self._phases.number_node]
        is_on = (build.apply(Op.EQ, number, build.constant(k)) for k in range(len(nodes)))
        return build.chain(Op.ADD, [build.apply(Op.GUARD, *pair) for pair in zip(is_on, nodes, strict=True)])

    def paths(self) -> list[tuple[Path, int]]:
        """The inequalities, and the bounds that no profile keeps to by itself."""
        paths, slack = [], self.build.constant(-1.0)
        for label in dict.fromkeys(label for phase in self._phases.each for label in phase.outputs):
            key, path = label.key, Path(describe(label.key))
            if label.kind == INEQUALITY:
                paths.append((path, self.level(label, slack)))
            elif label.kind in (LOWER, UPPER) and key in self._phases.nodes:
                bound = self.build.known.get(self.level(label, self.build.undefined), math.nan)
                if not math.isnan(bound) and self.level(key) == self._controls.get(key):
                    continue
                if not math.isnan(bound) and key in self.unknowns:
                    path = Path(path.name, list(self.unknowns).index(key), bound, label.kind == UPPER)
                above, below = (key, label) if label.kind == UPPER else (label, key)
                excesses = [
                    self._subtract(each[above], each[below]) if label in each else slack for each in self._levels
                ]
                paths.append((path, self._by_phase(excesses)))
        return [(path._replace(unit=self._unit(node)), node) for path, node in paths]

    def _unit(self, excess: int) -> float:
        """The unit of a path constraint, from its limit where that is a constant."""
        op, above, below = self.build.nodes[excess]
        floor, ceiling = (self.build.known.get(node, 0.0) for node in (above, below))
        if op != Op.SUB or 0 < floor <= MERELY_POSITIVE:
            return 1.0
        return unit_of_a_limit(floor or ceiling)

    def finish(self, outputs: list[int]) -> Tape:
        return self.build.finish([*self.unknowns.values(), *self._controls.values(), *self._signals.values()], outputs)
