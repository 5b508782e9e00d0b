"""Tapes to CasADi graphs, for derivatives, and CasADi graphs to tapes, for native evaluation."""

import math
from collections.abc import Callable

import casadi as ca

from pyomo_acp.expression.derivatives import ROOT_SHIFT, is_root
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.runtime.budget import Budget

_DEFINED, _LOG10, _NEG = map(int, (Op.DEFINED, Op.LOG10, Op.NEG))  # an enum is slow in a loop
_RENAMED = {Op.MIN: "FMIN", Op.MAX: "FMAX", Op.GUARD: "IF_ELSE_ZERO", Op.SQUARE: "SQ", Op.ABS: "FABS"}
_TO_CASADI: dict[int, int] = {
    op: getattr(ca, "OP_" + _RENAMED.get(op, op.name))
    for op in Op
    if op not in (Op.INPUT, Op.CONSTANT, Op.LOG10, Op.DEFINED)
}
_FROM_CASADI = {code: op for op, code in _TO_CASADI.items()} | {ca.OP_CONSTPOW: Op.POW}

_COMPOSITE: dict[int, Callable[[TapeBuilder, int, int], int]] = {
    ca.OP_ASSIGN: lambda build, a, b: a,
    ca.OP_TWICE: lambda build, a, b: build.apply(Op.ADD, a, a),
    ca.OP_INV: lambda build, a, b: build.apply(Op.DIV, build.one, a),
    ca.OP_NOT: lambda build, a, b: build.apply(Op.EQ, a, build.zero),
    ca.OP_NE: lambda build, a, b: build.negate(build.apply(Op.EQ, a, b)),
    ca.OP_AND: lambda build, a, b: build.apply(Op.MIN, a, b),
    ca.OP_OR: lambda build, a, b: build.apply(Op.MAX, a, b),
    ca.OP_LOG1P: lambda build, a, b: build.apply(Op.LOG, build.apply(Op.ADD, build.one, a)),
    ca.OP_EXPM1: lambda build, a, b: build.apply(Op.SUB, build.apply(Op.EXP, a), build.one),
    ca.OP_SIGN: lambda build, a, b: build.apply(
        Op.SUB, build.apply(Op.LT, build.zero, a), build.apply(Op.LT, a, build.zero)
    ),
}


def to_casadi(tape: Tape, inputs: ca.SX, budget: Budget) -> ca.SX:
    """The outputs of ``tape`` as a column of CasADi expressions of ``inputs``."""
    constants = dict(enumerate(tape.constants.tolist(), tape.n_inputs))
    nodes = [*inputs.elements(), *map(ca.SX, constants.values())]
    shift, binary, unary = ca.SX(ROOT_SHIFT), ca.SX.binary, ca.SX.unary
    for op, left, right in budget.watch(tape.operations()):
        a = nodes[left]
        if is_root(op, constants.get(right)):
            a = binary(ca.OP_ADD, a, shift)
        if op == _DEFINED:
            nodes.append(a)
        elif op == _LOG10:
            nodes.append(ca.log(a) / math.log(10))
        elif op < _NEG:
            nodes.append(binary(_TO_CASADI[op], a, nodes[right]))
        else:
            nodes.append(unary(_TO_CASADI[op], a))
    return ca.densify(ca.vcat([nodes[node] for node in tape.outputs.tolist()]))


def from_casadi(inputs: ca.SX, outputs: ca.SX, budget: Budget) -> Tape:
    """The tape that computes the non-zeros of ``outputs`` from the column ``inputs``."""
    function = ca.Function("tape", [inputs], [outputs])
    build = TapeBuilder()
    input_nodes = [build.input() for _ in range(inputs.nnz())]
    output_nodes = [build.zero] * outputs.nnz()
    registers: dict[int, int] = {}
    for k in budget.watch(range(function.n_instructions())):
        code, sources = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[-1]
        if code == ca.OP_OUTPUT:
            output_nodes[target] = registers[sources[0]]
        elif code == ca.OP_INPUT:
            registers[target] = input_nodes[sources[1]]
        elif code == ca.OP_CONST:
            registers[target] = build.constant(function.instruction_constant(k))
        elif code in _FROM_CASADI:
            registers[target] = build.apply(_FROM_CASADI[code], registers[sources[0]], registers[sources[-1]])
        else:
            registers[target] = _COMPOSITE[code](build, registers[sources[0]], registers[sources[-1]])
    return build.finish(input_nodes, output_nodes)
