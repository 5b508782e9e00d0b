"""exp, log and pow as LLVM IR for any number of lanes, so that a point gets the same bits in all of them.

Each looks up a table and corrects with a short series, after Tang (ACM TOMS 15, 1989, and 16, 1990). Only the last
addition rounds by much, so results that can be exact are. Unusual arguments are left to the C library.
"""

import ctypes
import decimal
import functools
import itertools
import math
import platform
import struct
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from pyomo_acp.expression.machine_code import MachineCode
from pyomo_acp.runtime.jit import compiler, intrinsic

_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_ROWS, _ROW_SHIFT = 128, 45  # the first seven bits of a mantissa choose a row
_FIRST_CELL = 0x3FE6A00000000000  # about the root of 1/2, and 1 is where a cell starts
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_TAIL_SCALE = 2.0**24
_LARGEST_POWER = 32.0  # beyond it, the logarithm's error would show
_LARGEST_EXPONENT = 700.0
_PRECISE = decimal.Context(prec=34)


@functools.cache
def has_fused_multiply_add() -> bool:
    return platform.machine().lower() in ("arm64", "aarch64") or bool(llvm.get_host_cpu_features().get("fma"))


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


def _split(value: decimal.Decimal) -> tuple[float, float]:
    """A head so short that multiples and sums of heads are exact, and a tail that is not negative."""
    head = math.floor(float(value) * 2.0**42) / 2.0**42
    return head, float(_PRECISE.subtract(value, decimal.Decimal(head)))


_LN2 = _PRECISE.ln(2)


@functools.cache
def _exp_table() -> list[tuple[int, int]]:
    """The bits of 2^(row/128) less those that the row adds, and its relative rounding error."""
    rows = []
    for row in range(_ROWS):
        exact = _PRECISE.exp(_PRECISE.multiply(_LN2, decimal.Decimal(row / _ROWS)))
        error = float(_PRECISE.subtract(exact, decimal.Decimal(float(exact)))) / float(exact)
        rows.append((_bits(float(exact)) - (row << _ROW_SHIFT), _bits(error)))
    return rows


@functools.cache
def _log_table() -> list[tuple[int, int]]:
    """The head of the log of each cell's centre; and the centre's inverse, whose spare bits hold the tail."""
    edges = (_FIRST_CELL + (np.arange(_ROWS + 1, dtype=np.int64) << _ROW_SHIFT)).view(float).tolist()
    rows = []
    for low, high in itertools.pairwise(edges):
        grid = 128 if low < 1 else 256  # so coarse that mantissa * inverse - 1 is exact
        inverse = 1.0 if low <= 1 <= high else round(2 * grid / (low + high)) / grid
        head, tail = _split(_PRECISE.minus(_PRECISE.ln(decimal.Decimal(inverse))))
        rows.append((_bits(head), _bits(inverse + tail * _TAIL_SCALE)))
    return rows


def _operator(for_reals: str, for_words: str) -> Callable[["_Value", "_Value | float"], "_Value"]:
    def apply(left: "_Value", right: "_Value | float") -> "_Value":
        emit = getattr(left.body.builder, for_reals if left.is_real else for_words)
        return _Value(left.body, emit(left.ir, left.body.operand(right)))

    return apply


class _Value:
    """Lanes of reals or of 64-bit words. Arithmetic on them writes instructions."""

    def __init__(self, body: "_Body", value: Any) -> None:
        self.body, self.ir, self.is_real = body, value, value.type == body.real

    __add__, __sub__, __mul__ = _operator("fadd", "add"), _operator("fsub", "sub"), _operator("fmul", "mul")
    __and__, __or__ = _operator("", "and_"), _operator("", "or_")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")

    def recast(self) -> "_Value":
        """The bits of a real, or the real with these bits."""
        return _Value(self.body, self.body.builder.bitcast(self.ir, self.body.word if self.is_real else self.body.real))

    def head(self, bits: int) -> "_Value":
        return (self.recast() & -(1 << (53 - bits))).recast()

    def size(self) -> "_Value":
        return (self.recast() & (2**63 - 1)).recast()

    def times_plus(self, factor: "_Value | float", term: "_Value | float") -> "_Value":
        body = self.body
        if not has_fused_multiply_add():
            return self * factor + term
        name = "llvm.fma.f64" if body.lanes == 1 else f"llvm.fma.v{body.lanes}f64"
        fused = _declare(body.builder.module, name, body.real, 3)
        return _Value(body, body.builder.call(fused, [self.ir, body.operand(factor), body.operand(term)]))


class _Body:
    """A function that is being written."""

    def __init__(self, function: Any, lanes: int) -> None:
        self.lanes, self.real = lanes, function.args[0].type
        self.word = _WORD if lanes == 1 else ir.VectorType(_WORD, lanes)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.unusual = function.append_basic_block()
        self.arguments = [_Value(self, argument) for argument in function.args]
        self._tests: list[Any] = []

    def operand(self, value: _Value | float) -> Any:
        if isinstance(value, _Value):
            return value.ir
        kind = self.word if isinstance(value, int) else self.real
        return ir.Constant(kind, value if self.lanes == 1 else [value] * self.lanes)

    def require(self, *ascending: tuple[_Value | float, _Value | float]) -> None:
        """The case is unusual, unless each pair is in order in every lane."""
        self._tests += [self.builder.fcmp_ordered("<=", *map(self.operand, pair)) for pair in ascending]
        if self.lanes == 1:  # lanes are checked only once, at the end, which is quicker
            self.leave_if_unusual()

    def leave_if_unusual(self) -> None:
        if not self._tests:
            return
        builder = self.builder
        holds, self._tests = functools.reduce(builder.and_, self._tests), []
        if self.lanes > 1:
            mask = ir.IntType(self.lanes)
            holds = builder.icmp_unsigned("==", builder.bitcast(holds, mask), mask(-1))
        usual = builder.append_basic_block()
        builder.cbranch(holds, usual, self.unusual).set_weights([1000, 1])
        builder.position_at_end(usual)

    def look_up(self, table: Callable[[], list[tuple[int, int]]], rows: _Value) -> tuple[_Value, _Value]:
        """Load both words of a table's row at once, which is quicker than a gather."""
        builder, pair = self.builder, ir.VectorType(_WORD, 2)
        name = f"pyomo_acp{table.__name__}"
        if name not in builder.module.globals:
            data = ir.GlobalVariable(builder.module, ir.ArrayType(pair, _ROWS), name)
            data.initializer = ir.Constant(data.value_type, [ir.Constant(pair, list(row)) for row in table()])
            data.linkage, data.global_constant = "internal", True
        places = [rows.ir] if self.lanes == 1 else _lanes_of(builder, rows.ir)
        parts = [builder.load(builder.gep(builder.module.globals[name], [_WORD(0), place])) for place in places]
        if self.lanes == 1:
            first, second = _lanes_of(builder, parts[0])
            return _Value(self, first), _Value(self, second)
        # In this order no word has to cross from one half of a register to the other.
        even, odd = joined(builder, parts[::2]), joined(builder, parts[1::2])
        order = [lane + lane % 2 * (self.lanes - 1) for lane in range(self.lanes)]
        first, second = (shuffled(builder, even, odd, [place + k for place in order]) for k in range(2))
        return _Value(self, first), _Value(self, second)


def shuffled(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(places)), list(places)))


def joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    first, second = joined(builder, parts[: len(parts) // 2]), joined(builder, parts[len(parts) // 2 :])
    return shuffled(builder, first, second, range(2 * first.type.count))


def _lanes_of(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, _INDEX(lane)) for lane in range(vector.type.count)]


def _series(x: _Value, coefficients: list[float]) -> _Value:
    """Estrin's scheme, whose products need not wait for each other. The constant term comes first."""
    terms: list[Any] = coefficients
    while True:
        pairs = [x.times_plus(high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        if len(terms) == 1:
            return pairs[0]
        x = x * x


def _exp_of_sum(body: _Body, head: _Value, tail: _Value | None = None) -> _Value:
    body.require((head.size(), _LARGEST_EXPONENT))
    step_head, step_tail = _split(_PRECISE.divide(_LN2, _ROWS))
    rounded = head.times_plus(_ROWS / math.log(2), _ROUNDER)
    steps = rounded - _ROUNDER
    rest = steps.times_plus(-step_tail, steps.times_plus(-step_head, head))
    rest = rest if tail is None else rest + tail
    power, error = body.look_up(_exp_table, rounded.recast() & (_ROWS - 1))
    scale = (power + (rounded.recast() << _ROW_SHIFT)).recast()
    growth = (rest * rest).times_plus(_series(rest, [1 / 2, 1 / 6, 1 / 24, 1 / 120]), error.recast() + rest)
    return scale.times_plus(growth, scale)


def _log_as_sum(body: _Body, x: _Value) -> tuple[_Value, _Value]:
    """A head and a tail below 2^-15, whose sum is within about 2^-65 of the logarithm."""
    body.require((2.0**-1022, x), (x, 2.0**1023))
    shifted = x.recast() + (_bits(1.0) - _FIRST_CELL)
    twos = ((shifted >> 52) | _bits(2.0**52)).recast() - (2.0**52 + 1023)
    mantissa = ((shifted & (2**52 - 1)) + _FIRST_CELL).recast()
    centre, packed = (word.recast() for word in body.look_up(_log_table, (shifted >> _ROW_SHIFT) & (_ROWS - 1)))
    inverse = packed.head(10)
    if has_fused_multiply_add():
        rest = mantissa.times_plus(inverse, -1.0)
    else:
        rest = (mantissa.head(26) * inverse - 1.0) + (mantissa - mantissa.head(26)) * inverse
    ln2_head, ln2_tail = _split(_LN2)
    coarse = twos.times_plus(ln2_head, centre)
    head = coarse + rest
    tail = (packed - inverse).times_plus(1 / _TAIL_SCALE, twos.times_plus(ln2_tail, (coarse - head) + rest))
    return head, (rest * rest).times_plus(_series(rest, [(-1) ** (k + 1) / k for k in range(2, 9)]), tail)


def _log(body: _Body, x: _Value) -> _Value:
    head, tail = _log_as_sum(body, x)
    return head + tail


def _pow(body: _Body, x: _Value, y: _Value) -> _Value:
    body.require((y.size(), _LARGEST_POWER))
    head, tail = _log_as_sum(body, x)
    if has_fused_multiply_add():
        product = y * head
        return _exp_of_sum(body, product, y.times_plus(tail, y.times_plus(head, product * -1.0)))
    short_y, short_head = y.head(26), head.head(26)
    return _exp_of_sum(body, short_y * short_head, (y - short_y) * short_head + y * ((head - short_head) + tail))


_OWN: dict[str, Callable[..., _Value]] = {"exp": _exp_of_sum, "log": _log, "pow": _pow}


def _declare(module: Any, name: str, kind: Any, n_arguments: int) -> Any:
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * n_arguments), name)


def _by_library(builder: Any, name: str, arguments: Any) -> Any:
    """NaN in place of infinity, and from any NaN: C says that pow(1, NaN) is 1."""
    value = builder.call(_declare(builder.module, name, _DOUBLE, len(arguments)), arguments)
    if name in ("asinh", "acosh"):  # these never overflow
        return value
    is_undefined = builder.fcmp_unordered("uno", arguments[0], arguments[-1])
    return builder.select(is_undefined, _DOUBLE(math.nan), builder.fsub(value, builder.fsub(value, value)))


def symbol(name: str, lanes: int) -> str:
    return f"pyomo_acp_{name}_{lanes}"


def define(module: Any, name: str, lanes: int) -> Any:
    """The function of this name in the C library, for ``lanes`` values at once. Those not in _OWN go one by one."""
    real = _DOUBLE if lanes == 1 else ir.VectorType(_DOUBLE, lanes)
    function = _declare(module, symbol(name, lanes), real, 2 if name == "pow" else 1)
    if function.blocks:
        return function
    function.linkage = "internal"
    function.attributes.add("nounwind")
    body = _Body(function, lanes)
    builder = body.builder
    if name in _OWN:
        usual = _OWN[name](body, *body.arguments)
        body.leave_if_unusual()
        builder.ret(usual.ir)
    else:
        builder.branch(body.unusual)
    builder.position_at_end(body.unusual)
    if lanes == 1:
        result = _by_library(builder, name, function.args)
    else:
        single, result = define(module, name, 1), ir.Constant(real, ir.Undefined)
        single.attributes.add("noinline")
        for lane, arguments in enumerate(zip(*(_lanes_of(builder, each) for each in function.args), strict=True)):
            result = builder.insert_element(result, builder.call(single, arguments), _INDEX(lane))
    builder.ret(result)
    return function


@functools.cache
def compiled(name: str, lanes: int) -> MachineCode:
    """A function by itself. One for packs cannot be in a kernel, whose target may pass vectors in other registers."""
    module = ir.Module()
    function = define(module, name, lanes)
    function.linkage = "external"
    return MachineCode(str(module), function.name)


def _for_kernels(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(define(builder.module, name, 1), arguments)

    def typed(n_arguments: int) -> Any:
        real = compiler().types.float64
        return real(*[real] * n_arguments), generate

    def for_python(*arguments: float) -> np.float64:
        prototype = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + len(arguments)))
        return np.float64(prototype(compiled(name, 1).address)(*arguments))

    if name == "pow":
        return intrinsic(lambda typing_context, x, y: typed(2), for_python)
    return intrinsic(lambda typing_context, x: typed(1), for_python)


exp, log, power = map(_for_kernels, ("exp", "log", "pow"))
