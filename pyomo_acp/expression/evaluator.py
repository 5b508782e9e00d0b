"""Run a tape: by an interpreter at first, and as machine code, for one point or several, once compiling pays."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pyomo_acp.expression.lanes import LANES, TILE, packs, transpose
from pyomo_acp.expression.lowering import MachineCode, already_lowered, lower
from pyomo_acp.expression.operations import Op, compute
from pyomo_acp.expression.tape import Tape
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.jit import compiler, helper, intrinsic, kernel, prefetch, signed, small_kernel

# Nanoseconds per operation.
_NATIVE_COST = 0.4
_INTERPRETER_COST = 2.0
_FUNCTION_COST = 10.0
_COMPILE_COST = 40_000.0
# Beyond so many operations the code no longer fits in the processor's caches, and saves less on each.
_LARGEST_IN_CACHE, _SAVING_BEYOND = 50_000, 0.8
_LANES_COST = 2.5  # of a run in all the lanes, in single runs
_LANES_COMPILE_COST = 80_000.0
_LANES_FIRST_COST = 40e6  # for LLVM's start and the vector functions
_LARGEST_IN_LANES = 20_000  # operations
_SECONDS_PER_COST = 4e-9  # with a margin for a slow machine, when the time limit must allow for compiling
FEWEST_IN_LANES = 5  # fewer points are run one by one


class Program(NamedTuple):
    """What a kernel needs to run a tape. The inputs go in the first places of ``nodes``."""

    address: int  # of the machine code, or 0. A mere number, so kernels are not compiled per model.
    first_operation: int
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    outputs: np.ndarray
    nodes: np.ndarray
    lanes_address: int  # of the code that runs on ``lanes``, or 0
    lanes: np.ndarray  # a pack for each node; empty until it is needed


def fits_lanes(program: Program) -> bool:
    return len(program.op) - program.first_operation <= _LARGEST_IN_LANES


@intrinsic
def _call(typing_context: Any, address: Any, nodes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function_type = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [data])
        return context.get_dummy_value()

    return compiler().types.void(address, nodes), generate


@small_kernel
def _interpret(first: int, op: np.ndarray, left: np.ndarray, right: np.ndarray, nodes: np.ndarray) -> None:
    for node in range(np.uint64(first), np.uint64(len(op))):
        nodes[node] = compute(signed(op[node]), nodes[left[node]], nodes[right[node]])


@helper
def execute(program: Program) -> None:
    """Run the program on the inputs in its ``nodes``."""
    if program.address:
        _call(program.address, program.nodes)
    else:
        _interpret(program.first_operation, program.op, program.left, program.right, program.nodes)


@helper
def execute_lanes(program: Program) -> None:
    """Run a program that has a ``lanes_address`` on the inputs in its ``lanes``."""
    _call(program.lanes_address, program.lanes)


@kernel
def execute_many(program: Program, inputs: np.ndarray, outputs: np.ndarray) -> None:
    for point in range(len(inputs)):
        for k in range(inputs.shape[1]):
            program.nodes[k] = inputs[point, k]
        execute(program)
        for k in range(outputs.shape[1]):
            outputs[point, k] = program.nodes[program.outputs[k]]


@helper
def pack_of(program: Program, output: int) -> int:
    """Where an output starts in ``lanes``."""
    return signed(program.outputs[np.uint64(output)]) * LANES


@helper
def _tile(first: int, stride: int) -> tuple[int, int, int, int]:
    return first, first + stride, first + 2 * stride, first + 3 * stride


@kernel
def execute_many_in_lanes(program: Program, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Run at least LANES points. A last pack or tile that would be short overlaps the one before."""
    lanes, n, m = program.lanes, inputs.shape[1], outputs.shape[1]
    for start in range(0, len(inputs), LANES):
        first = min(start, len(inputs) - LANES)
        for tile in range(-(-n // TILE) if n >= TILE else 0):
            k = min(tile * TILE, n - TILE)
            for lane in range(0, LANES, TILE):
                transpose(inputs, _tile((first + lane) * n + k, n), lanes, _tile(k * LANES + lane, signed(LANES)))
            for line in range(k, k + TILE):
                prefetch(inputs, (first + LANES) * n + line * LANES)
        for k in range(n if n < TILE else 0):
            for lane in range(LANES):
                lanes[k * LANES + lane] = inputs[first + lane, k]
        execute_lanes(program)
        for tile in range(-(-m // TILE) if m >= TILE else 0):
            k = min(tile * TILE, m - TILE)
            a, b, c, d = pack_of(program, k), pack_of(program, k + 1), pack_of(program, k + 2), pack_of(program, k + 3)
            for lane in range(0, LANES, TILE):
                transpose(lanes, (a + lane, b + lane, c + lane, d + lane), outputs, _tile((first + lane) * m + k, m))
            for line in range(k, k + TILE):
                prefetch(outputs, (first + LANES) * m + line * LANES)
        for k in range(m if m < TILE else 0):
            for lane in range(LANES):
                outputs[first + lane, k] = lanes[pack_of(program, k) + lane]


class Evaluator:
    """Runs a tape and charges the budget. All ways of running it give the same bits."""

    def __init__(self, tape: Tape, budget: Budget) -> None:
        self.tape = tape
        self._budget = budget
        self._runs = self._runs_together = 0
        self._code: MachineCode | None = None
        self._lanes_code: MachineCode | None = None
        nodes = np.zeros(len(tape))
        nodes[tape.n_inputs : tape.first_operation] = tape.constants
        self.program = Program(
            0, tape.first_operation, tape.op, tape.left, tape.right, tape.outputs, nodes, 0, np.zeros(0)
        )
        self._size = len(tape) - tape.first_operation
        is_in_cache = self._size <= _LARGEST_IN_CACHE
        self._runs_that_pay = _COMPILE_COST / (_INTERPRETER_COST if is_in_cache else _SAVING_BEYOND)
        counts = np.bincount(tape.op, minlength=len(Op))
        functions = int(counts[Op.EXP :].sum() + counts[Op.POW])
        per_operation = _NATIVE_COST if is_in_cache else _INTERPRETER_COST
        self.work_per_run = self._size * per_operation + functions * _FUNCTION_COST
        lane_by_lane = int(counts[Op.ATAN : Op.DEFINED].sum() + counts[Op.LOG10]) * _FUNCTION_COST
        self.work_per_pack = _LANES_COST * (self.work_per_run - lane_by_lane) + 1.2 * LANES * lane_by_lane
        if already_lowered(tape):
            self.compile()

    def compile(self) -> None:
        self._code = self._code or lower(self.tape)
        self.program = self.program._replace(address=self._code.address)

    def compile_lanes(self) -> None:
        self._lanes_code = self._lanes_code or lower(self.tape, LANES)
        self.program = self.with_lanes(self.program)._replace(lanes_address=self._lanes_code.address)

    def with_lanes(self, program: Program) -> Program:
        if len(program.lanes):
            return program
        lanes, tape = packs(len(self.tape)), self.tape
        lanes.reshape(-1, LANES)[tape.n_inputs : tape.first_operation] = tape.constants[:, None]
        return program._replace(lanes=lanes)

    def private_program(self) -> Program:
        """A copy with buffers of its own, for another thread. Its code lives as long as this evaluator."""
        return self.current(self.program._replace(nodes=self.program.nodes.copy(), lanes_address=0, lanes=np.zeros(0)))

    def current(self, program: Program) -> Program:
        """A private program, with whatever has been compiled since it was made."""
        address, lanes_address = self.program.address, self.program.lanes_address
        if (program.address, program.lanes_address) == (address, lanes_address):
            return program
        program = program._replace(address=address, lanes_address=lanes_address)
        return self.with_lanes(program) if lanes_address else program

    def note_runs(self, runs: int, together: bool = False) -> bool:
        """Compile once doing without has cost as much as that would. Returns whether the program changed.

        ``together`` says that the runs could have shared lanes.
        """
        before = self.program
        self._runs += runs
        pays = self._code is None and self._runs > self._runs_that_pay
        if pays and self._budget.seconds_left() > _SECONDS_PER_COST * _COMPILE_COST * self._size:
            self.compile()
        if together and self._lanes_code is None and fits_lanes(self.program):
            is_first, self._runs_together = self._runs_together == 0, self._runs_together + runs
            cost = _LANES_FIRST_COST + _LANES_COMPILE_COST * self._size
            pays = self._runs_together * (self.work_per_run - self.work_per_pack / LANES) > cost
            if (pays and self._budget.seconds_left() > _SECONDS_PER_COST * cost) or (
                is_first and already_lowered(self.tape, LANES)
            ):
                self.compile_lanes()
        return self.program is not before

    def charge(self, runs: int, together: bool = False) -> None:
        """Count runs as evaluations of the model."""
        self._budget.spend(runs * self.work_per_run, runs)
        self.note_runs(runs, together)

    def run(self, overhead: float = 0.0) -> np.ndarray:
        """The outputs for the inputs that are in place. This counts as work, but not as an evaluation."""
        program = self.program
        _interpret(program.first_operation, program.op, program.left, program.right, program.nodes)
        self._budget.spend(self.work_per_run + overhead)
        return program.nodes[program.outputs]

    def many(self, inputs: np.ndarray, is_counted: bool = True) -> np.ndarray:
        """The outputs at each row of ``inputs``. Unless ``is_counted``, that is work but no evaluation."""
        together = len(inputs) >= LANES and inputs.shape[1] == self.tape.n_inputs
        self._budget.spend(len(inputs) * self.work_per_run, len(inputs) * is_counted)
        self.note_runs(len(inputs), together)
        outputs = np.empty((len(inputs), len(self.tape.outputs)))
        execute_all = execute_many_in_lanes if together and self.program.lanes_address else execute_many
        execute_all(self.program, np.ascontiguousarray(inputs, dtype=float), outputs)
        return outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The outputs at one point."""
        self.program.nodes[: len(inputs)] = inputs
        self._budget.spend(0.0, 1)
        return self.run()
