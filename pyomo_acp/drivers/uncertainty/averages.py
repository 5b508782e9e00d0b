"""Optimisation under uncertainty by sample averages: every design is run at the same sample of inputs."""

import numpy as np

from pyomo_acp.drivers.uncertainty.design import Estimator
from pyomo_acp.drivers.uncertainty.study import Conclusion, Study
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import OptionError
from pyomo_acp.kinds.choice import kind_of
from pyomo_acp.problem.outcome import Outcome

# Runs in each average: where the states are explicit, and else by the kind of problem.
_EXPLICIT_SAMPLES, _SAMPLES = 1000, {"algebraic": 250, "simulated": 64, "black_box": 64}
_LEAST_DESIGNS = 40  # that the evaluation limit must pay for


def fixed_sample(study: Study, stage: Stage, least_designs: int = _LEAST_DESIGNS) -> tuple[Estimator, int]:
    """Draw the sample. Returns what runs a design at it, and its size."""
    uncertainty, outcomes = study.uncertainty, study.outcomes
    usual = _EXPLICIT_SAMPLES if outcomes.is_explicit else _SAMPLES[kind_of(study.problem).name]
    affordable = study.budget.evaluations_left() // outcomes.evaluations_per_run
    count = study.options.samples or max(min(usual, affordable // least_designs), 2)
    count = stage.keep("samples", count)  # the stored estimates are averages over so many
    if affordable < count:
        raise OptionError(f"max_evals is too small for one sample of {count} runs and the final check. Raise it.")
    units = study.units(count)
    fixed = uncertainty.draw(
        units, np.nan_to_num(study.problem.start), [law for law in uncertainty.laws if not law.is_noise]
    )
    noise = [law for law in uncertainty.laws if law.is_noise]

    def run_the_sample(point: np.ndarray) -> tuple[np.ndarray, None]:
        points = np.where(uncertainty.is_parameter, fixed, point)
        return outcomes.run(uncertainty.draw(units, points, noise)).outputs, None

    return run_the_sample, count


def solve_by_averages(study: Study, stage: Stage) -> tuple[Outcome, Conclusion]:
    outcomes, budget = study.outcomes, study.budget
    with budget.holding_back(*study.reserves()):
        affordable = budget.evaluations_left() // outcomes.evaluations_per_run
        run_the_sample, count = fixed_sample(study, stage)
        problem = study.design.problem(run_the_sample, study.offsets.copy())
        result = study.search(problem, study.preset, affordable // count, stage=stage)
    study.effective_size = count
    return result, study.conclude(result.optima[0], run_the_sample, count * outcomes.evaluations_per_run)
