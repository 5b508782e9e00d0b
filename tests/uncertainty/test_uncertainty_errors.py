import pyomo.environ as pyo
import pytest
from scipy import stats


def model():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.spare = pyo.Param(initialize=1.0, mutable=True)
    m.constant = pyo.Param(initialize=1.0)
    m.balance = pyo.Constraint(expr=m.y == m.k * m.x)
    m.limit = pyo.Constraint(expr=m.y <= 3)
    m.cost = pyo.Objective(expr=(m.y - 2) ** 2)
    m.uncertain, m.chance, m.statistic = pyo.Suffix(), pyo.Suffix(), pyo.Suffix()
    m.uncertain[m.k] = stats.norm(1, 0.1)
    return m


CHANGES = [
    (lambda m: m.del_component(m.uncertain), "Suffix named 'uncertain'"),
    (lambda m: m.uncertain.set_value(m.constant, stats.norm()), "'constant'.*mutable=True"),
    (lambda m: m.uncertain.set_value(m.spare, stats.norm()), "'spare'.*no active constraint"),
    (lambda m: m.uncertain.set_value(m.limit, stats.norm()), "'limit'.*only Params and Vars"),
    (lambda m: m.uncertain.set_value(m.k, 0.1), "'k' must be a frozen"),
    (lambda m: m.uncertain.set_value(m.k, stats.norm), "'k' must be a frozen"),
    (lambda m: m.uncertain.set_value(m.k, stats.norm(1, -1)), "'k' has invalid"),
    (lambda m: m.uncertain.set_value(m.k, [1.0, float("nan")]), "'k' must be finite"),
    (lambda m: m.uncertain.set_value(m.k, stats.multivariate_normal([0, 0])), "'k' has 2 dimensions"),
    (lambda m: m.uncertain.set_value(m.x, lambda x: x), "'x' must return a frozen"),
    (lambda m: m.chance.set_value(m.limit, 95), "'limit' must be a probability"),
    (lambda m: m.chance.set_value(m.limit, 1.0), "'limit' must be a probability"),
    (lambda m: m.chance.set_value(m.balance, 0.9), "'balance'.*only inequality"),
    (lambda m: m.statistic.set_value(m.limit, "median"), "'median' to 'limit'"),
    (lambda m: m.x.setub(m.k), "'x'.*uncertain"),
]


@pytest.mark.parametrize(("change", "message"), CHANGES)
def test_bad_declarations(change, message):
    m = model()
    change(m)
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory("bonus").solve(m)
    assert (m.x.value, m.y.value, m.k.value) == (None, None, 1.0)


def test_a_state_without_an_equation():
    m = model()
    m.balance.deactivate()
    m.limit.set_value(m.y <= m.k * m.x)
    with pytest.raises(ValueError, match="'y' is not in decisions, and the equalities do not determine it"):
        pyo.SolverFactory("bonus").solve(m, decisions=[m.x])


def test_an_equality_without_a_state():
    m = model()
    with pytest.raises(ValueError, match="'balance' depends on an uncertain input"):
        pyo.SolverFactory("bonus").solve(m, decisions=[m.x, m.y])


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("bonus", {"level": 0.9}, "needs statistic='quantile'"),
        ("bonus", {"statistic": "cvar", "level": 1}, "must be below 1"),
        ("bonus", {"statistic": "median"}, "'mean' or 'variance'"),
        ("bonus", {"max_evals": 5}, "max_evals is too small"),
        ("lares", {"estimator": "regression"}, "belongs to 'bonus'"),
    ],
)
def test_bad_options(solver, options, message):
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory(solver).solve(model(), options=options)


def test_a_statistic_needs_uncertainty():
    m = model()
    m.uncertain.deactivate()
    with pytest.raises(ValueError, match="Option 'statistic' is for models under uncertainty"):
        pyo.SolverFactory("lares").solve(m, options={"statistic": "variance"})
