import pytest

from pyomo_acp.runtime.budget import Budget, Stop


@pytest.mark.parametrize("time_limit", [float("inf"), 1e6])
def test_work_broken_off_for_promised_evaluations_is_not_blamed_on_the_time(time_limit):
    budget = Budget(time_limit, max_evals=100)
    budget.spend(0.0, 98)
    with budget.promising(2):
        assert budget.exhausted() is Stop.EVALUATIONS
    assert budget.limit_met() is Stop.EVALUATIONS


def test_work_broken_off_for_seconds_that_were_held_back_is_blamed_on_the_time():
    budget = Budget(1000.0, max_evals=100)
    budget.spend(0.0, 10)
    budget.set_elapsed(900.0)
    assert (budget.exhausted(), budget.limit_met()) == (None, Stop.TIME)
