"""Check options against the Ipopt that comes in the CasADi wheel."""

import contextlib
import functools
import io
from typing import Any

import casadi as ca
import numpy as np

from pyomo_acp.errors import OptionError
from pyomo_acp.runtime.workers.shared import redirected
from pyomo_acp.subsolvers.nlp.ipopt import DEFAULTS, one_at_a_time


def _refusal(name: str, value: Any) -> str:
    """CasADi's complaint about an option, if it has one."""
    x = ca.SX.sym("x")
    try:
        with one_at_a_time, redirected("stdout", io.StringIO()):
            ca.nlpsol("check", "ipopt", {"x": x, "f": x}, {"ipopt": DEFAULTS | {name: value}})
    except (RuntimeError, NotImplementedError) as error:
        return str(error)
    return ""


@functools.cache
def is_option(name: str) -> bool:
    return "No such IPOPT option" not in _refusal(name, [0.0, 0.0])  # no option takes a list, so none takes effect


def checked_option(name: str, value: Any) -> Any:
    """The value in a form that Ipopt takes. Text may stand for a number, as on a command line."""
    forms = [value.item() if isinstance(value, np.generic) else value]
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            forms.append(float(value))
    for form in forms:
        if not _refusal(name, form):
            return form
    raise OptionError(f"Ipopt does not accept {value!r} for option '{name}'. See the Ipopt manual for its values.")
