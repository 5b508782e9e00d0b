"""The schedule, the stop rule, child budgets, and a solve inside a solve."""

import dataclasses
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from contexts import KNAPSACK, context_of, knapsack, problem_of, wells

import pyomo_acp
from pyomo_acp.engine.presets import PRESETS, Weights
from pyomo_acp.engine.schedule import Schedule
from pyomo_acp.engine.solve import solve
from pyomo_acp.engine.stop_rule import StopRule
from pyomo_acp.heuristics.heuristic import Heuristic
from pyomo_acp.presolve.restriction import restrict
from pyomo_acp.runtime.budget import Budget, Stop


class Worker(Heuristic):
    """Spends a millisecond of work in each step."""

    name = found_by = "worker"
    is_idle = False

    @classmethod
    def applies(cls, context):
        return True

    def step(self):
        self.context.budget.spend(1e6, 1)


class Other(Worker):
    pass


class Finder(Worker):
    """Gains a whole unit in each step."""

    def step(self):
        super().step()
        best = self.context.incumbent.best
        self.context.incumbent.offer(dataclasses.replace(best, objective=best.objective - 1), self.found_by)


def scheduled(table, steps=0):
    schedule = Schedule(context_of(wells(), at=[-4]))
    schedule.add({heuristic: Weights(weight, 0, 0) for heuristic, weight in table.items()})
    for _ in range(steps):
        schedule.step()
    return schedule


def test_work_follows_the_weights():
    first, second = scheduled({Worker: 3, Other: 1}, 400).contributions()
    assert (first.work, second.work) == pytest.approx((300e6, 100e6), rel=0.01)
    assert first.finds == second.finds == 0


def test_a_heuristic_without_weight_on_this_kind_gets_no_share():
    assert [type(share.heuristic) for share in scheduled({Worker: 0, Other: 1}).shares] == [Other]


def test_gains_earn_up_to_four_times_the_share():
    idle, finder = scheduled({Worker: 1, Finder: 1}, 500).contributions()
    assert 3.5 < finder.work / idle.work <= 4
    assert finder.finds == finder.work / 1e6


def test_an_idle_heuristic_saves_nothing_up():
    schedule = scheduled({Worker: 1, Other: 1})
    sleeper = schedule.shares[1]
    for is_idle in (True, False):
        sleeper.heuristic.is_idle = is_idle
        for _ in range(100):
            schedule.step()
    assert sleeper.evaluations == pytest.approx(50, abs=1)


def wait(agreements=0, patience=1.0, waits_for_target=True, **options):
    """The seconds of work without a gain after which the rule is met."""
    context = context_of(wells(), at=[2], **options)
    rule, incumbent = StopRule(context, patience, waits_for_target), context.incumbent
    for _ in range(agreements):
        incumbent.note_restart(incumbent.best)
    for seconds in 1.01 ** np.arange(-300, 600):
        context.budget.work = incumbent.work_at_gain + 1e9 * seconds
        if rule.is_met():
            return seconds
    return math.inf


def test_the_wait_is_five_seconds_of_work_times_the_patience():
    assert (wait(), wait(patience=0.1)) == pytest.approx((5, 0.5), rel=0.02)


def test_restarts_that_agree_shorten_the_wait_down_to_a_floor():
    assert (wait(agreements=3), wait(agreements=1000)) == pytest.approx((5 / 1.9, 0.2), rel=0.02)


def test_a_target_keeps_the_search_going():
    assert wait(target=-1) == pytest.approx(50, rel=0.02)
    assert wait(target=-1, max_evals=10**9) == math.inf
    assert wait(target=-1, waits_for_target=False) == pytest.approx(5, rel=0.02)


def test_only_restarts_that_end_at_the_present_best_point_agree():
    context = context_of(wells(), at=[-4])
    poor, incumbent = context.incumbent.best, context.incumbent
    incumbent.note_restart(poor)
    assert incumbent.agreements == 1
    context.subnlp.solve(np.array([2.0]), "given")
    incumbent.note_restart(poor)
    assert incumbent.agreements == 0


def test_a_child_budget_is_charged_to_its_parent_and_ends_with_either():
    parent = Budget(max_evals=10)
    small, large, apart = parent.child(3), parent.child(100), parent.child(50, is_charged=False)
    small.spend(5.0, 3)
    apart.spend(1.0, 40)
    assert (parent.evaluations, parent.work, small.exhausted()) == (3, 5.0, Stop.EVALUATIONS)
    assert (large.evaluations_left(), apart.evaluations_left(), large.exhausted()) == (7, 10, None)
    parent.interrupted = True
    assert large.exhausted() == apart.exhausted() == Stop.INTERRUPTED


def test_the_engine_needs_only_a_problem_a_preset_and_a_budget():
    budget = Budget()
    outcome = solve(problem_of(knapsack()), PRESETS["acp"].with_options(seed=1, patience=0.05), budget)
    assert (outcome.stop, outcome.optima[0].objective) == (Stop.PROVED, pytest.approx(KNAPSACK))
    assert sum(each.work for each in outcome.contributions) == pytest.approx(budget.work)
    assert all(each.work >= 0 and each.finds >= 0 for each in outcome.contributions)


class Halves(Heuristic):
    """Fixes three integers at random, and hands the rest to the engine."""

    name = found_by = "halves"

    @classmethod
    def applies(cls, context):
        return context.can_solve

    def step(self):
        context, fixed = self.context, np.full(7, np.nan)
        fixed[:3] = context.random.integers(2, size=3)
        smaller = restrict(context.problem, fixed, context.options.feas_tol)
        if smaller is not None and (found := context.solve(smaller, max_evals=300)):
            context.incumbent.offer(found, self.found_by)


@pytest.mark.parametrize("chains", [1, 3])
def test_a_heuristic_can_call_a_solve(chains):
    heuristics = {Halves: Weights(1000, 0, 0), **PRESETS["lares"].heuristics}
    preset = dataclasses.replace(PRESETS["lares"], heuristics=heuristics, wants_alternatives=True)
    preset = preset.with_options(seed=1, chains=chains)
    budgets = Budget(max_evals=5000), Budget(max_evals=5000)
    first, second = (solve(problem_of(knapsack()), preset, budget) for budget in budgets)
    assert first.optima[0].objective == pytest.approx(KNAPSACK)
    assert first.counts["halves", "evaluations"] > 1000
    assert budgets[0].evaluations == budgets[1].evaluations <= 5000
    assert [step.objective for step in first.history] == [step.objective for step in second.history]


def test_the_log_shows_each_heuristics_work_and_finds(capsys):
    pyo.SolverFactory("lares").solve(knapsack(), options={"seed": 1, "patience": 0.05, "pool_size": 3}, tee=True)
    log = capsys.readouterr().out
    rows = [line.rsplit(maxsplit=2) for line in log.split("finds\n")[1].split("\n\n")[0].splitlines()]
    assert [row[0] for row in rows][:4] == ["lares, multistart", "lares, basin hopping", "1-opt", "LNS"]
    assert sum(float(row[1].rstrip("%")) for row in rows) == pytest.approx(100, abs=0.3)
    assert sum(int(row[2]) for row in rows) >= 1
    assert "1 (0 equalities, 1 linear)" in log


def test_a_restricted_black_box_problem_keeps_its_calls():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 5))
    m.box = pyomo_acp.BlackBox(lambda a, b: {"f": (a - b) ** 2}, inputs=[m.x[1], m.x[2]], outputs=["f"])
    m.cost, m.room = pyo.Objective(expr=m.x[0] + m.box["f"]), pyo.Constraint(expr=m.x[0] + m.x[1] <= 5)
    smaller = restrict(problem_of(m), np.array([1, 3, np.nan, np.nan]), 1e-6)
    best = solve(smaller.problem, PRESETS["acp_ipopt"].with_options(seed=1), Budget()).optima[0]
    assert smaller.original_point(best.point) == pytest.approx([1, 3, 3, 0], abs=1e-3)
    assert restrict(problem_of(m), np.array([3, 3, np.nan, np.nan]), 1e-6) is None
