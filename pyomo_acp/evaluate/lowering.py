"""A tape to machine code, through the LLVM that comes with numba."""

import functools
import threading
from collections import OrderedDict

import llvmlite.binding as llvm
import numpy as np

from pyomo_acp.problem.operations import Op
from pyomo_acp.problem.tape import Tape

# LLVM's time grows faster than the length of a function, so a tape is cut into pieces.
_PIECE = 400
_KEPT = 8

_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.SQUARE: "fmul", Op.DIV: "fdiv"}
_COMPARISONS = {Op.MIN: "olt", Op.MAX: "ogt", Op.LE: "ole", Op.LT: "olt", Op.EQ: "oeq"}
_FUNCTIONS = {op: op.name.lower() for op in Op if Op.EXP <= op <= Op.ATANH} | {
    Op.ABS: "llvm.fabs.f64",
    Op.SQRT: "llvm.sqrt.f64",
    Op.FLOOR: "llvm.floor.f64",
    Op.CEIL: "llvm.ceil.f64",
}
_MAY_OVERFLOW = {Op.DIV, Op.POW, Op.EXP, Op.LOG, Op.LOG10, Op.SINH, Op.COSH, Op.ATANH}
_NAN = "0x7FF8000000000000"


def _instructions(op: Op) -> str:
    """IR that sets {r} from {a} and {b}, bit for bit as ``operations.compute`` does."""
    result = "{r}.raw" if op in _MAY_OVERFLOW else "{r}"
    unless_undefined = [
        "{r}.nan = fcmp uno double {a}, {b}",
        f"{result} = select i1 {{r}}.nan, double {_NAN}, double {{r}}.value",
    ]
    if op in _ARITHMETIC:
        lines = [f"{result} = {_ARITHMETIC[op]} double {{a}}, {{b}}"]
    elif op in _FUNCTIONS:
        lines = [f"{result} = call double @{_FUNCTIONS[op]}(double {{a}})"]
    elif op in _COMPARISONS:
        choices = "double {a}, double {b}" if op in (Op.MIN, Op.MAX) else "double 1.0, double 0.0"
        lines = [
            f"{{r}}.test = fcmp {_COMPARISONS[op]} double {{a}}, {{b}}",
            f"{{r}}.value = select i1 {{r}}.test, {choices}",
            *unless_undefined,
        ]
    elif op == Op.POW:
        lines = ["{r}.value = call double @pow(double {a}, double {b})", *unless_undefined]
    elif op == Op.NEG:
        lines = ["{r} = fneg double {a}"]
    elif op == Op.GUARD:
        lines = [
            "{r}.zero = fsub double {a}, {a}",
            "{r}.value = fsub double {b}, {r}.zero",
            "{r}.off = fcmp oeq double {a}, 0.0",
            "{r} = select i1 {r}.off, double 0.0, double {r}.value",
        ]
    else:
        lines = [
            "{r}.zero = fsub double {a}, {a}",
            "{r}.ok = fcmp oeq double {r}.zero, 0.0",
            "{r} = select i1 {r}.ok, double {a}, double 0.0",
        ]
    if op in _MAY_OVERFLOW:
        lines += ["{r}.zero = fsub double {r}.raw, {r}.raw", "{r} = fsub double {r}.raw, {r}.zero"]
    return "\n".join(lines)


_TEMPLATES: dict[int, str] = {op: _instructions(op) for op in Op if op > Op.CONSTANT}


def _module_text(tape: Tape) -> str:
    """``void evaluate(double *nodes)``, which reads inputs and constants and writes the outputs."""
    first = tape.first_operation
    piece_of = (np.arange(len(tape)) - first) // _PIECE
    stored = np.zeros(len(tape), dtype=bool)
    stored[tape.outputs] = True
    for operands in (tape.left, tape.right):
        stored[operands[piece_of[operands] != piece_of]] = True

    lines = [f"declare double @{name}(double) nounwind readnone" for name in _FUNCTIONS.values()]
    lines.append("declare double @pow(double, double) nounwind readnone")
    operations = list(tape.operations())
    starts = range(first, len(tape), _PIECE)
    for start in starts:
        lines.append(f"define internal void @piece{start}(ptr noalias %nodes) nounwind {{")
        for node, (op, left, right) in enumerate(operations[start - first : start - first + _PIECE], start):
            names = []
            for side, operand in (("a", left), ("b", right)):
                name = f"%v{operand}" if operand >= start else f"%v{node}.{side}"
                if operand < start:
                    lines.append(f"{name}.at = getelementptr double, ptr %nodes, i64 {operand}")
                    lines.append(f"{name} = load double, ptr {name}.at")
                names.append(name)
            lines.append(_TEMPLATES[op].format(r=f"%v{node}", a=names[0], b=names[1]))
            if stored[node]:
                lines.append(f"%v{node}.at = getelementptr double, ptr %nodes, i64 {node}")
                lines.append(f"store double %v{node}, ptr %v{node}.at")
        lines.append("ret void\n}")
    lines.append("define void @evaluate(ptr %nodes) nounwind {")
    lines += [f"call void @piece{start}(ptr %nodes)" for start in starts]
    lines.append("ret void\n}")
    return "\n".join(lines)


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


class MachineCode:
    """The code at ``address`` lives as long as this object."""

    def __init__(self, tape: Tape) -> None:
        cpu, features = _host()
        target = llvm.Target.from_default_triple()
        machine = target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
        # A context of its own, so that the types and constants are freed with the code.
        self._context = llvm.create_context()
        module = llvm.parse_assembly(_module_text(tape), self._context)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("evaluate")

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # before its context


_recent: OrderedDict[tuple[bytes, ...], MachineCode] = OrderedDict()
_lock = threading.Lock()


def _structure(tape: Tape) -> tuple[bytes, ...]:
    # Constants are data, not code: a model whose Params changed gets the same code again.
    return tuple(array.tobytes() for array in (tape.op, tape.left, tape.right, tape.outputs))


def already_lowered(tape: Tape) -> MachineCode | None:
    return _recent.get(_structure(tape))


def lower(tape: Tape) -> MachineCode:
    with _lock:
        code = _recent.pop(_structure(tape), None) or MachineCode(tape)
        _recent[_structure(tape)] = code
        if len(_recent) > _KEPT:
            _recent.popitem(last=False)
        return code
