"""The one place that asks what kind a problem is."""

from pyomo_acp.kinds.algebraic import Algebraic
from pyomo_acp.kinds.black_box import BlackBoxed
from pyomo_acp.kinds.kind import Kind
from pyomo_acp.kinds.noisy import Noisy
from pyomo_acp.kinds.simulated import Simulated
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.black_box import Opaque


def kind_of(problem: Problem) -> type[Kind]:
    """A simulation beside a black box counts as one more black box."""
    functions = [call.source for call in problem.calls if isinstance(call.source, Opaque)]
    if functions:
        return Noisy if any(function.is_noisy for function in functions) else BlackBoxed
    return Simulated if problem.calls else Algebraic
