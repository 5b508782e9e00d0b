"""Have a second core compile what a search will need, should its kernels not be on disk."""

import contextlib

from pyomo_acp.heuristics.context import Context
from pyomo_acp.runtime.first_use import assisted


def compiling_ahead(context: Context) -> contextlib.AbstractContextManager[None]:
    wanted = [modes.plain.name for modes in context.methods] if context.kind.has_kernel else []
    if context.options.polish and not context.problem.integer.all():
        wanted.append("polish")
    return assisted("pyomo_acp.engine.warm_up", wanted)
