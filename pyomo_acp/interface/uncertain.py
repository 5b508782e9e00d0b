"""Search a model with uncertain inputs, and report what its final check found."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_acp.drivers.uncertainty.averages import solve_by_averages
from pyomo_acp.drivers.uncertainty.bonus import Bonus
from pyomo_acp.drivers.uncertainty.study import Conclusion, Study
from pyomo_acp.engine.stage import Stage
from pyomo_acp.interface.progress import Observers
from pyomo_acp.interface.report import UncertaintyReport
from pyomo_acp.interface.settings import Settings
from pyomo_acp.interface.verify import Verified, checking_simulators, verify
from pyomo_acp.kinds.kind import failures_of
from pyomo_acp.problem.outcome import Outcome
from pyomo_acp.problem.uncertainty import Interval, Uncertainty
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.budget import OutOfBudget, Stop
from pyomo_acp.runtime.cache import Cache
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint
from pyomo_acp.runtime.dispatch import Dispatcher

_ASTRAY = 0.1
_THIN = 30  # effective runs


def at_nominal_values(reading: Reading, uncertainty: Uncertainty, conclusion: Conclusion, tolerance: float) -> Verified:
    """Check the design by Pyomo. What must hold only on average or with some chance is the sample's to judge."""
    sampled = {requirement.name for requirement in uncertainty.requirements}
    statements = [each for each in reading.statements if not sampled or each.component.name not in sampled]
    nominal = dataclasses.replace(conclusion.nominal, converged=conclusion.design.converged)
    reading = dataclasses.replace(reading, statements=statements, cache=Cache())
    return verify(reading, nominal, tolerance, checking_simulators(reading))


class UncertainSearch:
    def __init__(
        self,
        solver: str,
        reading: Reading,
        uncertainty: Uncertainty,
        settings: Settings,
        dispatcher: Dispatcher,
        observers: Observers,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._reading, self._settings, self._log = reading, settings, observers.log
        self._uncertainty, preset = uncertainty, settings.minimising(reading.sign)
        stage = Stage(checkpoint, "uncertain")
        stage.keep_start(reading.problem)
        self._study = Study(reading.problem, uncertainty, preset, dispatcher, observers.listener(reading))
        self._stage = dataclasses.replace(stage, around=[self._study])
        self._is_bonus = solver == "bonus" and not reading.problem.integer.any()
        self._conclusion: Conclusion | None = None
        self.notes: list[str] = []
        self.report: UncertaintyReport | None = None

    def search(self, decisions: Sequence[Any]) -> Outcome:
        study, columns = self._study, self._reading.columns
        chosen = dict.fromkeys(
            columns[j].variable.parent_component().name
            for j in study.design.decisions
            if columns[j].variable is not None
        )
        way = "BONUS" if self._is_bonus else "sample averages"
        self._log.stage(
            f"Optimising the {self._uncertainty.objective.name} by {way}, over: {', '.join(chosen) or 'the controls'}."
        )
        try:
            if self._is_bonus:
                outcome, self._conclusion = Bonus(study, self._stage).solve()
            else:
                outcome, self._conclusion = solve_by_averages(study, self._stage)
            stop = self._conclusion.limit or outcome.stop
            outcome = outcome._replace(stop=stop, history=study.history, local_solves=study.local_solves)
        except OutOfBudget:
            outcome = Outcome(Stop.TIME)
        _, first_traceback = failures_of(study.outcomes.callees)
        return outcome._replace(failures=study.outcomes.failures, first_traceback=first_traceback)

    def verify(self, outcome: Outcome) -> list[Verified]:
        conclusion, study, uncertainty = self._conclusion, self._study, self._uncertainty
        assert conclusion is not None
        nominal = at_nominal_values(self._reading, uncertainty, conclusion, self._settings.options.feas_tol)
        check, design = conclusion.check, conclusion.design
        searched = uncertainty.sign * design.objective
        if check is None:
            self.notes.append(
                "The design could not be checked on a fresh sample, so its objective is only an estimate."
            )
            worst = [("the check on a fresh sample", math.inf), *nominal.worst]
            return [nominal._replace(objective=searched, violation=math.inf, worst=worst)]
        certain = study.design.certain_part(design.point)
        shift = 0.0 if uncertainty.objective.name in ("variance", "std") else certain
        objective = Interval(*(end + shift for end in check.objective))
        findings = list(zip(uncertainty.requirements, check.findings, strict=True))
        self.report = UncertaintyReport(
            statistic=uncertainty.objective.name,
            objective=objective,
            searched_objective=searched,
            constraints={requirement.name: finding.reported for requirement, finding in findings},
            effective_sample_size=study.effective_size,
            check_samples=study.check_size,
            check_evaluations=conclusion.check_evaluations,
            check_failures=check.failures,
            outcomes=check.totals[:10_000] + certain,
        )
        self._explain(self.report, outcome)
        if conclusion.is_beaten:
            self.notes.append("A design nearby did better on those samples, so this one may be poor. Raise 'samples'.")
        unmet = [(requirement.name, finding.violation) for requirement, finding in findings if finding.violation > 0]
        # However narrowly a requirement is missed, it has not been met.
        violation = max([nominal.violation, *(max(amount, 2 * self._settings.options.feas_tol) for _, amount in unmet)])
        return [nominal._replace(objective=objective.value, violation=violation, worst=[*nominal.worst, *unmet])]

    def _explain(self, report: UncertaintyReport, outcome: Outcome) -> None:
        value, lower, upper = report.objective
        self.notes.append(
            f"On {report.check_samples} fresh samples the {report.statistic} of the objective is {value:.6g} "
            f"(95% interval {lower:.6g} to {upper:.6g})."
        )
        if abs(report.searched_objective - value) > _ASTRAY * abs(value) + (upper - lower):
            self.notes.append(
                f"The search had estimated {report.searched_objective:.6g}, so the design may be poor. Raise 'samples'."
            )
        if report.check_failures:
            self.notes.append(f"The model failed at {report.check_failures} of those, which that figure leaves out.")
        is_weighted = outcome.counts.get(("bonus", "reweighted_rounds"), 0) == outcome.counts.get(("bonus", "rounds"))
        if is_weighted and not np.nan_to_num(report.effective_sample_size) >= _THIN:
            self.notes.append(
                f"The weights rest on {report.effective_sample_size:.0f} effective runs, so the optimum may be false. "
                "Raise 'samples', or leave 'estimator' at 'auto'."
            )
