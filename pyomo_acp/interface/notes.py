"""Sentences for the solver's message, where a solve does not do what its user may expect."""

import logging
import math

from pyomo_acp.interface.progress import Observers
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified
from pyomo_acp.read.reading import Reading
from pyomo_acp.read.suffixes import is_uncertain
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.subsolvers import scip

logger = logging.getLogger("pyomo.acp")

_FEW_WORKERS = 4


def _why_no_proof(reading: Reading, settings: Settings) -> str:
    """What keeps the option 'gap' from being met for sure, if anything does."""
    if reading.problem.calls or is_uncertain(reading.model):
        return "Option 'gap' has no effect: a model with a black box, a simulation or uncertainty has no bound."
    if not settings.preset.heuristics:
        return "Option 'gap' has no effect on one local solve. Use 'acp'."
    if not scip.is_installed() and len(reading.problem.structure.nonlinear_nodes):
        return "Only our own bound can close the gap, since SCIP is missing. Install the extra 'proof' to get it."
    return ""


def notes_before(reading: Reading, settings: Settings, workers: int) -> list[str]:
    """The notes that are known before the search. They are logged too, so that a long run can be stopped at once."""
    problem, options, notes = reading.problem, settings.options, []
    has_boxes = problem.has_black_boxes
    if reading.objective is not None and not problem.has_objective:
        notes.append(
            f"Objective '{reading.objective.name}' is constant: it has no free variable, so any feasible "
            "point will do. If that is not intended, unfix its variables."
        )
    if not settings.preset.heuristics and (problem.integer & (problem.lower < problem.upper)).any():
        notes.append(
            "Integer variables were not optimised: they kept their start values, or without one were "
            "rounded from the relaxation. Use 'acp' to search them."
        )
    if options.gap is not None and (reason := _why_no_proof(reading, settings)):
        notes.append(reason)
    if options.eval_timeout < math.inf and not has_boxes:
        notes.append("Option 'eval_timeout' has no effect, since the model has no black box. See 'time_limit'.")
    if workers > 1 and not (settings.preset.heuristics or has_boxes):
        notes.append("Option 'workers' has no effect: one local solve without a black box uses one core.")
    if options.chains is None and options.polish and has_boxes and workers > _FEW_WORKERS:
        notes.append(
            f"This solver gives the same answer on any workers, so it starts with few chains and leaves most of the "
            f"{workers} idle. To fill them, give chains={workers}."
        )
    for note in notes:
        logger.warning(note)
    return notes


def notes_on_infeasibility(reading: Reading, best: Verified, feas_tol: float, budget: Budget) -> list[str]:
    """What may be wrong with a model for which no feasible point was found."""
    if best.violation <= feas_tol or budget.is_cut_short():
        return []
    from pyomo_acp.interface.diagnosis import diagnose  # which loads SciPy's sparse graphs

    return diagnose(reading, best.candidate, feas_tol, budget)


def notes_after(
    reading: Reading, dispatcher: Dispatcher, observers: Observers, checkpoint: Checkpoint | None
) -> list[str]:
    notes = ["The callback asked for the stop."] if observers.has_asked_to_stop else []
    if reading.problem.calls or is_uncertain(reading.model):
        notes.append("A model with a black box, a simulation or uncertainty has no bound.")
    if checkpoint is not None and checkpoint.failure:
        notes.append(checkpoint.failure)
    workers = dispatcher.workers
    if workers.is_borrowed and not (
        workers.shares_memory or dispatcher.has_sent_work or reading.problem.has_black_boxes
    ):
        notes.append("This model runs as machine code, too quickly to send to the executor, so it ran here.")
    return notes
