"""Group the pieces that share a form into phases. What differs within a phase comes in as signals."""

from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.read.dynamic import causality
from pyomo_acp.read.dynamic.pieces import Piece
from pyomo_acp.read.dynamic.snapshots import EQUALITY, Label, Snapshot
from pyomo_acp.read.dynamic.timing import Key


class Signal(NamedTuple):
    """Something known that changes from piece to piece: by piece, polynomial coefficients or one variable."""

    table: list[list[Any]]
    is_variable: bool = False


class Phase(NamedTuple):
    outputs: dict[Label, int]
    solved: causality.Solved
    keys: list[Key]


class Phases:
    """All the phases on one tape, whose inputs are the variables in time and the signals."""

    def __init__(
        self,
        pieces: list[Piece],
        keys: Collection[Key],
        known: Collection[Key],
        preference: Callable[[Snapshot, Key], Any],
    ) -> None:
        """Solve each phase's equalities for the variables that are not ``known``, the preferred ones first."""
        self._pieces, self._known, self._preference = pieces, known, preference
        self.build = TapeBuilder()
        self.nodes = {key: self.build.input() for key in keys}
        self.signals: dict[int, Signal] = {}  # by node
        self._signal_nodes: dict[Hashable, int] = {}
        forms: dict[Hashable, list[int]] = {}
        for number, piece in enumerate(pieces):
            forms.setdefault(piece.snapshot.signature, []).append(number)
        self.each = [self._read(numbers) for numbers in forms.values()]
        number_of = {form: float(number) for number, form in enumerate(forms)}
        self.number_node = self._signal([[number_of[piece.snapshot.signature]] for piece in pieces])

    def _signal(self, table: list[list[Any]], is_variable: bool = False) -> int:
        if not is_variable:
            degree = max((k for row in table for k, coefficient in enumerate(row) if coefficient), default=0)
            table = [[*row, *[0.0] * degree][: degree + 1] for row in table]
            if degree == 0 and all(row == table[0] for row in table):
                return self.build.constant(table[0][0])
        name = is_variable, tuple(tuple(map(id, row) if is_variable else row) for row in table)
        if name not in self._signal_nodes:
            node = self._signal_nodes[name] = self.build.input()
            self.signals[node] = Signal(table, is_variable)
        return self._signal_nodes[name]

    def _read(self, numbers: list[int]) -> Phase:
        own, first = set(numbers), self._pieces[numbers[0]]
        # The other pieces repeat the first one's entry, so that what is constant in this phase stays so.
        pieces = [piece if k in own else first for k, piece in enumerate(self._pieces)]
        snapshot = first.snapshot
        inputs = [self.nodes[key] for key in snapshot.keys]
        for k in range(len(snapshot.statics)):
            inputs.append(self._signal([[piece.snapshot.statics[k]] for piece in pieces], is_variable=True))
        for k in range(len(snapshot.numbers)):
            inputs.append(self._signal([piece.coefficients[:, k].tolist() for piece in pieces]))
        outputs = dict(zip(snapshot.labels, self.build.call(snapshot.tape, inputs), strict=True))
        equalities = {label.key: node for label, node in outputs.items() if label.kind == EQUALITY}
        solved = causality.solve(
            self.build, equalities, self.nodes, self._known, lambda key: self._preference(snapshot, key)
        )
        return Phase(outputs, solved, snapshot.keys)
