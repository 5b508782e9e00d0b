"""A tape to machine code, through the LLVM that comes with numba."""

import functools
import threading
from collections import OrderedDict
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from pyomo_acp.expression import elementary
from pyomo_acp.expression.machine_code import MachineCode
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape
from pyomo_acp.runtime.jit import compiler, intrinsic, kernel

# LLVM's time grows faster than the length of a function, so a tape is cut into pieces.
_PIECE = 400
_KEPT = 10  # compiled tapes, for a model that is solved again

_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.SQUARE: "fmul"}
_COMPARISONS = {Op.MIN: "olt", Op.MAX: "ogt", Op.LE: "ole", Op.LT: "olt", Op.EQ: "oeq"}
_INTRINSICS = {Op.ABS: "fabs", Op.SQRT: "sqrt", Op.FLOOR: "floor", Op.CEIL: "ceil"}
_FUNCTIONS = {op: op.name.lower() for op in Op if (Op.EXP <= op <= Op.ATANH or op == Op.POW) and op not in _INTRINSICS}
_NAN = "0x7FF8000000000000"


def _type(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _callee(op: Op, lanes: int) -> str:
    if op in _FUNCTIONS:
        return elementary.symbol(_FUNCTIONS[op], lanes)
    return f"llvm.{_INTRINSICS[op]}.{'' if lanes == 1 else f'v{lanes}'}f64"


@functools.cache
def _instructions(op: Op, lanes: int) -> str:
    """IR that sets {r} from {a} and {b}, bit for bit as ``operations.compute`` does."""
    real, truth = _type("double", lanes), _type("i1", lanes)
    zero, one, nan = (
        value if lanes == 1 else f"<{', '.join([f'double {value}'] * lanes)}>" for value in ("0.0", "1.0", _NAN)
    )
    if op == Op.DIV:
        lines = [
            f"{{r}}.raw = fdiv {real} {{a}}, {{b}}",
            f"{{r}}.zero = fsub {real} {{r}}.raw, {{r}}.raw",
            f"{{r}} = fsub {real} {{r}}.raw, {{r}}.zero",
        ]
    elif op in _ARITHMETIC:
        lines = [f"{{r}} = {_ARITHMETIC[op]} {real} {{a}}, {{b}}"]
    elif op in _FUNCTIONS or op in _INTRINSICS:
        second = f", {real} {{b}}" if op == Op.POW else ""
        lines = [f"{{r}} = call {real} @{_callee(op, lanes)}({real} {{a}}{second})"]
    elif op in _COMPARISONS:
        then, otherwise = ("{a}", "{b}") if op in (Op.MIN, Op.MAX) else (one, zero)
        lines = [
            f"{{r}}.test = fcmp {_COMPARISONS[op]} {real} {{a}}, {{b}}",
            f"{{r}}.value = select {truth} {{r}}.test, {real} {then}, {real} {otherwise}",
            f"{{r}}.nan = fcmp uno {real} {{a}}, {{b}}",
            f"{{r}} = select {truth} {{r}}.nan, {real} {nan}, {real} {{r}}.value",
        ]
    elif op == Op.NEG:
        lines = [f"{{r}} = fneg {real} {{a}}"]
    elif op == Op.GUARD:
        lines = [
            f"{{r}}.zero = fsub {real} {{a}}, {{a}}",
            f"{{r}}.value = fsub {real} {{b}}, {{r}}.zero",
            f"{{r}}.off = fcmp oeq {real} {{a}}, {zero}",
            f"{{r}} = select {truth} {{r}}.off, {real} {zero}, {real} {{r}}.value",
        ]
    else:
        lines = [
            f"{{r}}.zero = fsub {real} {{a}}, {{a}}",
            f"{{r}}.ok = fcmp oeq {real} {{r}}.zero, {zero}",
            f"{{r}} = select {truth} {{r}}.ok, {real} {{a}}, {real} {zero}",
        ]
    return "\n".join(lines)


def _module_text(tape: Tape, lanes: int) -> str:
    """``void evaluate(double *nodes)``, which reads inputs and constants and writes the outputs.

    Each node has ``lanes`` neighbouring places.
    """
    first, real = tape.first_operation, _type("double", lanes)
    templates: dict[int, str] = {op: _instructions(op, lanes) for op in Op if op > Op.CONSTANT}
    piece_of = (np.arange(len(tape)) - first) // _PIECE
    stored = np.zeros(len(tape), dtype=bool)
    stored[tape.outputs] = True
    for operands in (tape.left, tape.right):
        stored[operands[piece_of[operands] != piece_of]] = True

    lines = [
        f"declare {real} @{_callee(op, lanes)}({real}{f', {real}' if op == Op.POW else ''}) nounwind readnone"
        for op in (*_FUNCTIONS, *_INTRINSICS)
    ]
    operations = list(tape.operations())
    starts = range(first, len(tape), _PIECE)
    for start in starts:
        lines.append(f"define internal void @piece{start}(ptr noalias %nodes) nounwind {{")
        for node, (op, left, right) in enumerate(operations[start - first : start - first + _PIECE], start):
            names = []
            for side, operand in (("a", left), ("b", right)):
                name = f"%v{operand}" if operand >= start else f"%v{node}.{side}"
                if operand < start:
                    lines.append(f"{name}.at = getelementptr {real}, ptr %nodes, i64 {operand}")
                    lines.append(f"{name} = load {real}, ptr {name}.at, align 8")
                names.append(name)
            lines.append(templates[op].format(r=f"%v{node}", a=names[0], b=names[1]))
            if stored[node]:
                lines.append(f"%v{node}.at = getelementptr {real}, ptr %nodes, i64 {node}")
                lines.append(f"store {real} %v{node}, ptr %v{node}.at, align 8")
        lines.append("ret void\n}")
    lines.append("define void @evaluate(ptr %nodes) nounwind {")
    lines += [f"call void @piece{start}(ptr %nodes)" for start in starts]
    lines.append("ret void\n}")
    return "\n".join(lines)


@intrinsic
def _addresses(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        functions = (elementary.define(builder.module, name, 1) for name in _FUNCTIONS.values())
        addresses = [builder.ptrtoint(function, ir.IntType(64)) for function in functions]
        return context.make_tuple(builder, signature.return_type, addresses)

    types = compiler().types
    return types.UniTuple(types.int64, len(_FUNCTIONS))(), generate


@kernel
def _single_functions() -> tuple[int, ...]:
    """The elementary functions' addresses. In a kernel they are kept on disk, which spares compiling them."""
    return _addresses()


def _compile(tape: Tape, lanes: int) -> MachineCode:
    for place, (op, name) in enumerate(_FUNCTIONS.items()):
        if op in tape.op:
            address = _single_functions()[place] if lanes == 1 else elementary.compiled(name, lanes).address
            llvm.add_symbol(elementary.symbol(name, lanes), address)
    return MachineCode(_module_text(tape, lanes), "evaluate")


_recent: OrderedDict[tuple[int | bytes, ...], MachineCode] = OrderedDict()
_lock = threading.Lock()


def _structure(tape: Tape, lanes: int) -> tuple[int | bytes, ...]:
    # Constants are data, not code: a model whose Params changed gets the same code again.
    return lanes, *(array.tobytes() for array in (tape.op, tape.left, tape.right, tape.outputs))


def already_lowered(tape: Tape, lanes: int = 1) -> MachineCode | None:
    return _recent.get(_structure(tape, lanes))


def lower(tape: Tape, lanes: int = 1) -> MachineCode:
    """Compile a tape, or reuse the code of a recent one with the same structure."""
    with _lock:
        code = _recent.pop(_structure(tape, lanes), None) or _compile(tape, lanes)
        _recent[_structure(tape, lanes)] = code
        if len(_recent) > _KEPT:
            _recent.popitem(last=False)
        return code
