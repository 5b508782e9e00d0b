"""A pack of reals, one for each SIMD lane, as a value in kernels.

An array of packs is flat: pack ``k`` has the places from ``k * LANES`` on. LLVM cuts a pack to fit the registers.
"""

import functools
import operator
from typing import Any

import numpy as np
from llvmlite import ir

from pyomo_acp.expression.elementary import define, shuffled
from pyomo_acp.runtime.jit import compiler, extension, intrinsic

LANES = 8
TILE = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def packs(count: int) -> np.ndarray:
    """Zeros, placed so that no pack straddles two lines of the cache."""
    spare = np.zeros((count + 1) * LANES)
    return spare[-spare.ctypes.data // spare.itemsize % LANES :][: count * LANES]


def _spread(builder: Any, value: Any) -> Any:
    """The value as a pack: a single real stands for itself in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return shuffled(builder, first, first, [0] * LANES)


_OPERATORS = {operator.add: "fadd", operator.iadd: "fadd", operator.sub: "fsub", operator.truediv: "fdiv"}
_OPERATORS |= {operator.mul: "fmul", operator.imul: "fmul"}


def _arithmetic(instruction: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return getattr(builder, instruction)(*(_spread(builder, argument) for argument in arguments))


@extension
@functools.cache
def _pack() -> Any:
    """numba's type for a pack, with its arithmetic."""
    types, extending = compiler().types, compiler().numba.extending
    kind = type("Pack", (types.Type,), {})
    pack = kind("Pack")
    extending.register_model(kind)(lambda manager, each: extending.models.PrimitiveModel(manager, each, _VECTOR))
    for operation, instruction in _OPERATORS.items():
        extending.type_callable(operation)(lambda context: lambda left, right: pack if pack in (left, right) else None)
        for kinds in ((kind, kind), (kind, types.float64), (types.float64, kind)):
            extending.lower_builtin(operation, *kinds)(functools.partial(_arithmetic, instruction))
    return pack


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), ir.VectorType(ir.DoubleType(), width).as_pointer())


def _pack_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = builder.mul(arguments[1], arguments[1].type(LANES))
    return _pointer(context, builder, signature.args[0], arguments[0], place, LANES)


@intrinsic
def load(typing_context: Any, array: Any, k: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pack_at(context, builder, signature, arguments), align=8)

    return _pack()(array, compiler().types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, k: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pack_at(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return compiler().types.void(array, compiler().types.int64, _pack()), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    return _pack()(compiler().types.float64), lambda context, builder, signature, arguments: _spread(
        builder, arguments[0]
    )


@intrinsic
def if_at_most(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, then, otherwise = (_spread(builder, argument) for argument in arguments)
        return builder.select(builder.fcmp_ordered("<=", left, right), then, otherwise)

    return _pack()(left, right, then, otherwise), generate


def _extreme(comparison: str) -> Any:
    """The intrinsic that picks one of two operands in each lane: the second where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (_spread(builder, argument) for argument in arguments)
        return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)

    return intrinsic(lambda typing_context, first, second: (_pack()(first, second), generate))


def _llvm_function(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            compiler().cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), arguments
        )

    return intrinsic(lambda typing_context, pack: (_pack()(_pack()), generate))


least, greatest = _extreme("<"), _extreme(">")
size, root = _llvm_function("fabs"), _llvm_function("sqrt")


@intrinsic
def power(typing_context: Any, base: Any, exponent: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(define(builder.module, "pow", LANES), [_spread(builder, each) for each in arguments])

    return _pack()(base, exponent), generate


@intrinsic
def transpose(typing_context: Any, source: Any, rows: Any, target: Any, columns: Any) -> Any:
    """Copy a square tile. ``rows`` and ``columns`` are the places at which they start, in contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources, targets = (
            [
                _pointer(context, builder, signature.args[k], arguments[k], place, TILE)
                for place in compiler().cgutils.unpack_tuple(builder, arguments[k + 1])
            ]
            for k in (0, 2)
        )
        a, b, c, d = (builder.load(pointer, align=8) for pointer in sources)
        for k in range(2):
            upper, lower = (shuffled(builder, *pair, [k, k + 4, k + 2, k + 6]) for pair in ((a, b), (c, d)))
            builder.store(shuffled(builder, upper, lower, [0, 1, 4, 5]), targets[k], align=8)
            builder.store(shuffled(builder, upper, lower, [2, 3, 6, 7]), targets[k + 2], align=8)
        return context.get_dummy_value()

    places = compiler().types.UniTuple(compiler().types.int64, TILE)
    return compiler().types.void(source, places, target, places), generate
