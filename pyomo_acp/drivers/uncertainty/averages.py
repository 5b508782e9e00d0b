"""Optimisation under uncertainty by sample averages: every design is run at the same sample of inputs."""

from collections.abc import Sequence

import numpy as np

from pyomo_acp.drivers.uncertainty.study import Conclusion, Study
from pyomo_acp.engine.solve import Modes
from pyomo_acp.engine.stage import Stage
from pyomo_acp.errors import OptionError
from pyomo_acp.problem.incumbent import Outcome

_SAMPLES, _COSTLY_SAMPLES = 1000, 64


def solve_by_averages(study: Study, methods: Sequence[Modes], bookmark: Stage) -> tuple[Outcome, Conclusion]:
    uncertainty, outcomes, budget = study.uncertainty, study.outcomes, study.budget
    count = study.options.samples or (
        _SAMPLES if outcomes.is_explicit else _COSTLY_SAMPLES if study.problem.calls else _SAMPLES // 4
    )
    with budget.holding_back(*study.reserves()):
        affordable = budget.evaluations_left() // outcomes.evaluations_per_run
        count = count if study.options.samples else max(min(count, affordable // 40), 2)
        count = bookmark.keep("samples", count)  # the stored estimates are averages over so many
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

        problem = study.design.problem(run_the_sample, study.offsets.copy())
        result = study.search(problem, methods, affordable // count, study.options, is_shown=True, bookmark=bookmark)
    study.effective_size = count
    return result, study.conclude(result.optima[0], run_the_sample, count * outcomes.evaluations_per_run)
