"""Run a tape: by an interpreter at first, and as machine code once compiling pays."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyomo_acp.evaluate.lowering import MachineCode, already_lowered, lower
from pyomo_acp.jit import helper, kernel, signed
from pyomo_acp.problem.budget import Budget
from pyomo_acp.problem.operations import Op, compute
from pyomo_acp.problem.tape import Tape

# Nanoseconds per operation.
_NATIVE_COST = 0.4
_INTERPRETER_COST = 2.0
_FUNCTION_COST = 10.0
_COMPILE_COST = 40_000.0
_LARGEST_COMPILED = 50_000  # beyond this the code no longer fits in the processor's caches


class Program(NamedTuple):
    """What a kernel needs to run a tape. The inputs go in the first places of ``nodes``."""

    address: int  # of the machine code, or 0. A mere number, so kernels are not compiled per model.
    first_operation: int
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    outputs: np.ndarray
    nodes: np.ndarray


@intrinsic
def _call(typing_context: Any, address: Any, nodes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        function_type = ir.FunctionType(ir.VoidType(), [data.type])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), [data])
        return context.get_dummy_value()

    return types.void(address, nodes), generate


@kernel
def _interpret(first: int, op: np.ndarray, left: np.ndarray, right: np.ndarray, nodes: np.ndarray) -> None:
    for node in range(np.uint64(first), np.uint64(len(op))):
        nodes[node] = compute(signed(op[node]), nodes[left[node]], nodes[right[node]])


@helper
def execute(program: Program) -> None:
    if program.address:
        _call(program.address, program.nodes)
    else:
        _interpret(program.first_operation, program.op, program.left, program.right, program.nodes)


@kernel
def _execute_many(program: Program, inputs: np.ndarray, outputs: np.ndarray) -> None:
    for point in range(len(inputs)):
        for k in range(inputs.shape[1]):
            program.nodes[k] = inputs[point, k]
        execute(program)
        for k in range(outputs.shape[1]):
            outputs[point, k] = program.nodes[program.outputs[k]]


class Evaluator:
    """Owns a program. Both ways of running it give the same bits, so the choice changes no result."""

    def __init__(self, tape: Tape, budget: Budget) -> None:
        self.tape = tape
        self._budget = budget
        self._runs = 0
        self._code: MachineCode | None = None
        nodes = np.zeros(len(tape))
        nodes[tape.n_inputs : tape.first_operation] = tape.constants
        self.program = Program(0, tape.first_operation, tape.op, tape.left, tape.right, tape.outputs, nodes)
        self._size = len(tape) - tape.first_operation
        self._compilable = self._size <= _LARGEST_COMPILED
        functions = np.count_nonzero((tape.op >= Op.EXP) | (tape.op == Op.POW))
        per_operation = _NATIVE_COST if self._compilable else _INTERPRETER_COST
        self.work_per_run = self._size * per_operation + functions * _FUNCTION_COST
        if already_lowered(tape):
            self.compile()

    def compile(self) -> None:
        self._code = self._code or lower(self.tape)
        self.program = self.program._replace(address=self._code.address)

    def private_program(self) -> Program:
        """A copy with buffers of its own, for another thread. Its code lives as long as this evaluator."""
        return self.program._replace(nodes=self.program.nodes.copy())

    def current(self, program: Program) -> Program:
        """A private program, with whatever has been compiled since it was made."""
        return program if program.address == self.program.address else program._replace(address=self.program.address)

    def note_runs(self, runs: int) -> bool:
        """Compile once interpreting has cost as much as that would. Returns whether the program changed."""
        self._runs += runs
        pays = self._code is None and self._compilable and self._runs * _INTERPRETER_COST > _COMPILE_COST
        if pays and self._budget.seconds_left() > 4e-9 * _COMPILE_COST * self._size:
            self.compile()
            return True
        return False

    def charge(self, runs: int, together: bool = False) -> None:
        """Count runs as evaluations of the model. ``together`` says that they could have shared lanes."""
        self._budget.spend(runs * self.work_per_run, runs)
        self.note_runs(runs)

    def run(self, overhead: float = 0.0) -> np.ndarray:
        """The outputs for the inputs that are in place. This counts as work, but not as an evaluation."""
        program = self.program
        _interpret(program.first_operation, program.op, program.left, program.right, program.nodes)
        self._budget.spend(self.work_per_run + overhead)
        return program.nodes[program.outputs]

    def many(self, inputs: np.ndarray) -> np.ndarray:
        """The outputs at each row of ``inputs``."""
        self.charge(len(inputs))
        outputs = np.empty((len(inputs), len(self.tape.outputs)))
        _execute_many(self.program, np.ascontiguousarray(inputs), outputs)
        return outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The outputs at one point."""
        self.program.nodes[: len(inputs)] = inputs
        self._budget.spend(0.0, 1)
        return self.run()
