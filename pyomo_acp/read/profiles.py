"""A control as a few decisions: piecewise constant, piecewise linear, or the adaptive elements of LARES-PR."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Var

from pyomo_acp.errors import OptionError
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import Tape, TapeBuilder
from pyomo_acp.read.draft import Draft
from pyomo_acp.read.expressions import ExpressionReader

ELEMENTS = ("constant", "linear", "quadratic", "upper", "lower")
_ADAPTIVE_STAGES = 8  # unless the user gives a number
_MOST_ADAPTIVE_STAGES = 100
USUAL_STAGES = 20  # of a control, where neither the user nor the model gives a number


class Shaping(NamedTuple):
    """The user's options for controls. None where not given."""

    stages: int | None = None
    profile: str | None = None
    elements: Sequence[Any] | None = None


class Control(NamedTuple):
    name: str
    lower: float
    upper: float
    integer: bool
    start: Callable[[float], float]  # by time; NaN where there is none


class DraftProfile(NamedTuple):
    """Like a Profile, but its numbers are nodes of the draft."""

    shape: Tape
    breakpoints: list[int]
    table: list[list[int]]
    elements: Sequence[str] = ()  # by name; with several, a segment's first parameter picks one
    uses: Sequence[tuple[int, ...]] = ()  # by element, which of a segment's parameters it uses


def polynomial(n_coefficients: int) -> Tape:
    build = TapeBuilder()
    position, *coefficients = inputs = [build.input() for _ in range(1 + n_coefficients)]
    level = build.zero
    for coefficient in reversed(coefficients):
        level = build.apply(Op.ADD, build.apply(Op.MUL, level, position), coefficient)
    return build.finish(inputs, [level])


def _traced(function: Callable[..., Any], count: int) -> Tape:
    """The function of the position and ``count`` parameters, found by calling it on Pyomo variables."""
    build, variables = TapeBuilder(), [Var() for _ in range(1 + count)]
    nodes = {}
    for variable in variables:
        variable.construct()
        nodes[id(variable)] = build.input()
    try:
        level = ExpressionReader(build, lambda variable: nodes[id(variable)])(function(*variables))
    except Exception as error:
        raise OptionError(
            f"Option 'elements' holds '{getattr(function, '__name__', function)}', which must be a Pyomo "
            f"expression of the position and its {count} parameters, and of nothing else. Calling it gave: {error!r}"
        ) from error
    return build.finish(list(nodes.values()), [level])


def _line(z: Any, left: Any, right: Any) -> Any:
    return left * (1 - z) + right * z


def _parabola(z: Any, left: Any, middle: Any, right: Any) -> Any:
    return left * (1 - z) * (1 - 2 * z) + 4 * middle * z * (1 - z) + right * z * (2 * z - 1)


def _checked_element(element: Any) -> Any:
    if isinstance(element, str) and element in ELEMENTS:
        return element
    try:
        function, bounds = element
        bounds = [(float(lower), float(upper)) for lower, upper in bounds]
        if callable(function) and all(-math.inf < lower <= upper < math.inf for lower, upper in bounds):
            return function, bounds
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"Option 'elements' holds {element!r}. Use {', '.join(map(repr, ELEMENTS))}, or a pair of a "
        "function f(position, *parameters) and a list of finite bounds for its parameters."
    )


def _adaptive(draft: Draft, control: Control, shaping: Shaping, first: float, last: float) -> DraftProfile:
    stages, lower, upper = shaping.stages or _ADAPTIVE_STAGES, control.lower, control.upper
    if stages > _MOST_ADAPTIVE_STAGES:
        raise OptionError(f"profile='adaptive' takes at most {_MOST_ADAPTIVE_STAGES} stages. It seldom needs ten.")
    possible = ("constant",) if control.integer else ELEMENTS if upper - lower < math.inf else ELEMENTS[:3]
    elements = [_checked_element(element) for element in shaping.elements or possible]
    for element in elements:
        if (element in ("upper", "lower") and upper - lower == math.inf) or (
            control.integer and element not in ("constant", "upper", "lower")
        ):
            raise OptionError(
                f"Control '{control.name}' cannot take the element {element!r}: it must be real, with two bounds."
            )
    built_in = {
        "constant": (polynomial(1), [0]),
        "linear": (_traced(_line, 2), [0, 2]),
        "quadratic": (_traced(_parabola, 3), [0, 1, 2]),
    }
    build = TapeBuilder()
    inputs = [build.input() for _ in range(1 + (len(elements) > 1))]
    bounds = [(0.0, len(elements) - 1.0)] * (len(elements) > 1)
    places: dict[Any, int] = {}  # of the parameters, which the built-in elements share
    levels, uses = [], []
    wanted: dict[Any, tuple[float, float]]
    for number, element in enumerate(elements):
        if element in ("upper", "lower"):
            tape, wanted = _traced(lambda z, bound=upper if element == "upper" else lower: bound, 0), {}
        elif isinstance(element, str):
            tape, wanted = built_in[element][0], dict.fromkeys(built_in[element][1], (lower, upper))
        else:
            tape = _traced(element[0], len(element[1]))
            wanted = {(number, k): ends for k, ends in enumerate(element[1])}
        for key, ends in wanted.items():
            if key not in places:
                places[key] = len(bounds)
                bounds.append(ends)
                inputs.append(build.input())
        uses.append(tuple(places[key] for key in wanted))
        level = build.call(tape, [inputs[0], *(inputs[1 + place] for place in uses[-1])])[0]
        level = build.clip(level, lower, upper) if element == "quadratic" or not isinstance(element, str) else level
        if len(elements) > 1:
            level = build.apply(Op.GUARD, build.apply(Op.EQ, inputs[1], build.constant(number)), level)
        levels.append(level)

    edges = np.linspace(first, last, stages + 1)
    starts = [control.start(time) for time in (0.5 * (edges[:-1] + edges[1:])).tolist()]
    is_node = {places[key] for key in range(3) if key in places}
    columns = []
    for place, ends in enumerate(bounds):
        if place in is_node:
            columns.append(draft.add_series(*ends, control.integer, starts))
        else:
            picks_element = place == 0 and len(elements) > 1
            columns.append(draft.add_series(*ends, picks_element, [ends[0]] * stages, is_ordered=not picks_element))
    breakpoints = draft.add_series(first, last, False, edges[1:-1].tolist())
    if breakpoints:
        draft.partitions.append(breakpoints)
    names = [element if isinstance(element, str) else getattr(element[0], "__name__", "own") for element in elements]
    table = [[column[stage] for column in columns] for stage in range(stages)]
    return DraftProfile(build.finish(inputs, [build.chain(Op.ADD, levels)]), breakpoints, table, names, uses)


def add_profile(draft: Draft, control: Control, shaping: Shaping, usual_edges: Sequence[float]) -> DraftProfile:
    """Add a control's decisions to the draft. ``usual_edges`` span the horizon, and are the default stages."""
    first, last = usual_edges[0], usual_edges[-1]
    if shaping.profile == "adaptive":
        return _adaptive(draft, control, shaping, first, last)
    if shaping.elements is not None:
        raise OptionError("Option 'elements' needs profile='adaptive'.")
    edges = list(usual_edges)
    if shaping.stages is not None:  # an edge that misses one of the model's own times by rounding is that time
        own = {round((time - first) / (last - first), 9): time for time in usual_edges}
        shares = np.linspace(0, 1, shaping.stages + 1).tolist()
        edges = [own.get(round(share, 9), first + share * (last - first)) for share in shares]
    breakpoints = [draft.build.constant(edge) for edge in edges[1:-1]]
    bounds = control.lower, control.upper, control.integer
    if shaping.profile == "piecewise_linear" and not control.integer:
        nodes = draft.add_series(*bounds, [control.start(edge) for edge in edges])
        table = list(map(list, itertools.pairwise(nodes)))
        return DraftProfile(_traced(_line, 2), breakpoints, table, ["linear"], [(0, 1)])
    nodes = draft.add_series(*bounds, [control.start(0.5 * (start + end)) for start, end in itertools.pairwise(edges)])
    return DraftProfile(polynomial(1), breakpoints, [[node] for node in nodes], ["constant"], [(0,)])


def _sorted(build: TapeBuilder, nodes: list[int]) -> list[int]:
    nodes = list(nodes)
    for k in range(1, len(nodes)):
        for j in range(k, 0, -1):
            nodes[j - 1], nodes[j] = (build.apply(op, nodes[j - 1], nodes[j]) for op in (Op.MIN, Op.MAX))
    return nodes


def level_at(build: TapeBuilder, profile: DraftProfile, span: tuple[float, float], time: float) -> int:
    """The node of the profile's value. At a jump that is the value before it."""
    now = build.constant(time)
    is_fixed = all(node in build.known for node in profile.breakpoints)
    first = build.constant(span[0])
    inner = profile.breakpoints if is_fixed else _sorted(build, profile.breakpoints)
    edges = [first, *inner, build.constant(span[1])]

    def in_segment(segment: int) -> int:
        width = build.apply(Op.ADD, build.apply(Op.SUB, edges[segment + 1], edges[segment]), build.constant(1e-30))
        position = build.apply(Op.DIV, build.apply(Op.SUB, now, edges[segment]), width)
        return build.call(profile.shape, [position, *profile.table[segment]])[0]

    if is_fixed:
        return in_segment(bisect.bisect_left([build.known[node] for node in profile.breakpoints], time))
    if time == span[0]:
        return in_segment(0)
    is_inside = (
        build.apply(Op.MIN, build.apply(Op.LT, start, now), build.apply(Op.LE, now, end))
        for start, end in itertools.pairwise(edges)
    )
    return build.chain(Op.ADD, [build.apply(Op.GUARD, inside, in_segment(k)) for k, inside in enumerate(is_inside)])
