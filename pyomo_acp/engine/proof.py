"""What a run does after its search for the sake of a proof: SCIP where a gap is wanted, and a check of divergence."""

import logging
import math

import numpy as np

from pyomo_acp.heuristics.context import Context
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.gap import closing_bound, wanted_gap
from pyomo_acp.problem.incumbent import is_clear_gain
from pyomo_acp.runtime.budget import Stop
from pyomo_acp.subsolvers import scip
from pyomo_acp.subsolvers.highs import Status
from pyomo_acp.subsolvers.local_solver import NEARBY

logger = logging.getLogger("pyomo.acp")

_FOUND_BY = "SCIP"
_TOLERANCE_OF_SCIP = 1e-6  # what it calls infeasible may be feasible under a looser one
_SHARE_OF_THE_GAP = 0.5  # that SCIP may leave; its points lean on its tolerance, and lose a little in our polish


def needs_scip(context: Context) -> bool:
    """Whether SCIP is to take over when our search ends without a proof."""
    return context.options.gap is not None and context.kind.has_bounds and scip.is_installed()


def prove_with_scip(context: Context) -> Stop:
    """Give SCIP the problem, our ranges and our best value. Check and keep any better point that it finds."""
    incumbent, problem, budget = context.incumbent, context.problem, context.budget
    gap, n = _SHARE_OF_THE_GAP * wanted_gap(context.options.gap), problem.n_variables
    box = context.linear.best_box(incumbent.roomy_cutoff)
    ranges = context.propagator.variables if box is None else Ranges(box.lower[:n], box.upper[:n])
    settings = {"limits/gap": gap, "limits/absgap": -closing_bound(0.0, gap)}
    settings |= {"limits/primal": incumbent.target} if incumbent.target > -math.inf else {}
    try:
        proof = scip.prove(problem, context.propagator.root, ranges, incumbent.closing_bound, settings, budget)
    except scip.NoProof as reason:
        logger.warning(f"The gap is left open, since SCIP {reason}.")
        return Stop.STALLED
    stop = budget.exhausted()
    with budget.beyond_the_time_limit():
        for point in proof.points:
            as_it_is = context.kind.local.evaluate(problem.nearest(point))
            if as_it_is.objective < incumbent.cutoff and not budget.exhausted():
                polished = context.subnlp.solve(as_it_is.point, _FOUND_BY, tuning=NEARBY, is_new=True)
                if is_clear_gain(as_it_is.rank(incumbent.tolerance), polished.rank(incumbent.tolerance)):
                    incumbent.offer(as_it_is, _FOUND_BY)
    if proof.bound < math.inf or incumbent.tolerance <= _TOLERANCE_OF_SCIP:
        incumbent.prove(proof.bound)
    return incumbent.stop or stop or Stop.FINISHED


def rule_out_divergence(context: Context) -> None:
    """Far enough out, rounding hides any violation. So a run has not diverged if the relaxation has no solution."""
    linear, incumbent = context.linear, context.incumbent
    program = linear.program(linear.root).widened(incumbent.tolerance)
    if context.highs.solved(program._replace(cost=np.zeros(len(program.cost)))).status is Status.INFEASIBLE:
        start = context.kind.evaluate_start()
        if start.violation > incumbent.tolerance:
            incumbent.forget(start)
            incumbent.prove(math.inf)
