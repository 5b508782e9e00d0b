"""The profiles that drive a simulation: controls to be chosen, known inputs, and signals."""

from collections.abc import Callable, Mapping

import numpy as np

from pyomo_acp.errors import ModelError
from pyomo_acp.read.draft import Draft
from pyomo_acp.read.dynamic.cvp import declared_profiles
from pyomo_acp.read.dynamic.equations import Equations
from pyomo_acp.read.dynamic.phases import Signal
from pyomo_acp.read.dynamic.pieces import Piece, pieces_of_function
from pyomo_acp.read.dynamic.survey import Survey
from pyomo_acp.read.dynamic.timing import Key, describe
from pyomo_acp.read.profiles import USUAL_STAGES, Control, DraftProfile, Shaping, add_profile, polynomial

_OWN_STAGES = range(4, 101)  # how many of the model's own intervals make good stages

Input = Callable[[float], float] | Mapping[float, float]  # a function of time, or values by their start times


def known_profile(draft: Draft, course: Input, times: list[float]) -> DraftProfile:
    """The profile of an input whose course is given."""
    constant = draft.build.constant
    if callable(course):
        pieces = pieces_of_function(course, times)
        width = max(len(piece.coefficients) for piece in pieces)
        table = [[*piece.coefficients[:, 0].tolist(), *[0.0] * width][:width] for piece in pieces]
        edges = [constant(piece.end) for piece in pieces[:-1]]
        return DraftProfile(polynomial(width), edges, [list(map(constant, row)) for row in table])
    first = max((start for start in course if start <= times[0]), default=min(course))
    later = sorted(start for start in course if first < start < times[-1])
    levels = [[constant(course[start])] for start in (first, *later)]
    return DraftProfile(polynomial(1), list(map(constant, later)), levels, ["constant"], [(0,)])


def signal_profile(draft: Draft, signal: Signal, pieces: list[Piece]) -> DraftProfile:
    table = [list(map(draft.read if signal.is_variable else draft.build.constant, row)) for row in signal.table]
    if len(table[0]) == 1 and all(row == table[0] for row in table):
        return DraftProfile(polynomial(1), [], table[:1])
    return DraftProfile(polynomial(len(table[0])), [draft.build.constant(piece.end) for piece in pieces[:-1]], table)


def control_profile(draft: Draft, survey: Survey, equations: Equations, key: Key, shaping: Shaping) -> DraftProfile:
    """Add the decisions of a free control to the draft, and return its profile."""
    name, (lower, upper), is_integer = describe(key), equations.bounds(key), equations.is_integer(key)
    if is_integer:
        if not all(member.is_integer() for member in survey.members[key].values()):
            raise ModelError(
                f"Control '{name}' must have a real, integer or binary domain. Or discretise the model first."
            )
        lower, upper = float(np.ceil(lower)), float(np.floor(upper))
    if shaping.profile is None and not survey.is_discretised:
        shaping = shaping._replace(profile=declared_profiles(survey.timing).get(key))
        if shaping.profile not in (None, "piecewise_constant", "piecewise_linear"):
            raise ModelError(
                f"Control '{name}' is declared with the profile {shaping.profile!r}, which needs collocation points. "
                "Give the option 'profile', or discretise the model first."
            )
    edges = list(survey.timing.time.get_finite_elements()) if survey.is_discretised else survey.times
    if shaping.stages is None and shaping.profile != "adaptive" and len(edges) - 1 not in _OWN_STAGES:
        shaping = shaping._replace(stages=USUAL_STAGES)
    return add_profile(draft, Control(name, lower, upper, is_integer, survey.course(key)), shaping, edges)
