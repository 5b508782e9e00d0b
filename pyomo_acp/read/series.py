"""Profiles for a discrete-time model: the members of an indexed Var follow a shape with few decisions."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_acp.errors import OptionError
from pyomo_acp.expression.operations import Op
from pyomo_acp.read.draft import Draft, Row
from pyomo_acp.read.profiles import USUAL_STAGES, Control, Shaping, add_profile, level_at


def shape_series(draft: Draft, decisions: Iterable[Any], shaping: Shaping) -> list[Any]:
    """Tie each indexed decision to a profile. Returns the other decisions."""
    others, is_shaped = [], False
    for variable in decisions:
        if getattr(variable, "is_indexed", bool)() and variable.dim() == 1 and len(variable) > 1:
            _shape(draft, variable, shaping)
            is_shaped = True
        else:
            others.append(variable)
    if not is_shaped:
        given = next(name for name, setting in shaping._asdict().items() if setting is not None)
        raise OptionError(
            f"Option '{given}' shapes controls, but the model has no pyomo.dae derivatives. For a discrete-time "
            "model, name each control, a Var with one index, in solve(model, decisions=[...])."
        )
    return others


def _shape(draft: Draft, variable: Any, shaping: Shaping) -> None:
    is_numbered = all(isinstance(index, int | float) for index in variable)
    indices = sorted(variable) if is_numbered else list(variable)
    members = [variable[index] for index in indices]
    times = [float(t) for t in (indices if is_numbered else range(len(indices)))]
    lower, upper = zip(*map(draft.bounds, members), strict=True)
    values = [math.nan if member.value is None else member.value for member in members]
    is_integer = any(member.is_integer() for member in members)
    control = Control(
        variable.name, min(lower), max(upper), is_integer, lambda time: float(np.interp(time, times, values))
    )
    # A value holds for a whole period, so steps fall between the members.
    margin = 0.0 if shaping.profile == "piecewise_linear" else 0.5 * (times[-1] - times[0]) / (len(times) - 1)
    span = times[0] - margin, times[-1] + margin
    stages = min(USUAL_STAGES, len(times) - (margin == 0))
    profile = add_profile(draft, control, shaping, np.linspace(*span, 1 + stages).tolist())
    for member, time in zip(members, times, strict=True):
        if not member.fixed:
            level = level_at(draft.build, profile, span, time)
            draft.add_row(Row(draft.build.apply(Op.SUB, draft.read(member), level), 0.0, 0.0))
