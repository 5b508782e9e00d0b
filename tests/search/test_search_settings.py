import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest

from models import schwefel
from pyomo_acp.methods.affeda import AffEda
from pyomo_acp.methods.iga import Iga
from pyomo_acp.methods.lares import Lares
from pyomo_acp.methods.pham import Pham
from pyomo_acp.runtime.options import checked

METHODS = [Lares, Iga, AffEda, Pham]


def field(method, name):
    return next(field for field in dataclasses.fields(method) if field.name == name)


def solve(solver, **options):
    return pyo.SolverFactory(solver).solve(schwefel.build(3), options={"seed": 0, "max_evals": 300} | options)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("bits", "12", 12),
        ("bits", 12.0, 12),
        ("bits", np.int32(12), 12),
        ("activation", 1, 1.0),
        ("activation", "1e-1", 0.1),
        ("gray_code", "No", False),
        ("gray_code", 1, True),
        ("gray_code", np.True_, True),
        ("extraction_basis", "Initial", "initial"),
    ],
)
def test_values_become_the_options_own_type(name, given, expected):
    value = checked(field(Lares, name), given, name)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("solver", "name", "value", "words"),
    [
        ("lares", "bits", 2.5, "a whole number from 1 to 50"),
        ("lares", "bits", True, "a whole number"),
        ("lares", "activation", 0, "a number above 0 and at most 1"),
        ("lares", "activation", float("nan"), "a number"),
        ("lares", "gray_code", "perhaps", "True or False"),
        ("iga", "population", 1, "a whole number from 2"),
        ("iga", "generations", float("inf"), "a whole number"),
        ("iga", "prematurity", 10**400, "a number above 0"),
        ("affeda", "truncation", [0.3], "a number"),
        ("pham", "parent", "worse", "'random' or 'better'"),
        ("acp", "pham_creep_size", -1, "a number from 0 to 1"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_is_refused_by_name(solver, name, value, words):
    with pytest.raises(ValueError, match=f"'{name}' must be {words}"):
        solve(solver, **{name: value})


def test_in_the_portfolio_an_option_needs_its_methods_name():
    with pytest.raises(ValueError, match="lares_bits"):
        solve("acp", bits=8)


@pytest.mark.parametrize("method", METHODS)
def test_defaults_and_polished_settings_are_allowed_values(method):
    for values in (dataclasses.asdict(method()), method.for_polished_trials):
        assert {name: checked(field(method, name), value, name) for name, value in values.items()} == values


def extremes(option):
    rules = option.metadata
    if rules["kind"] in (bool, str):
        return rules["choices"] or (True, False)
    return [max(rules["least"], rules["above"] + 1e-12), min(rules["most"], 1e300)]


@pytest.mark.parametrize("method", METHODS)
def test_every_option_works_at_both_ends_of_its_range(method):
    for option in dataclasses.fields(method):
        for value in extremes(option):
            results = solve(method.name, polish=False, **{option.name: value})
            assert -1257 < results.problem.upper_bound < 0, (option.name, value)
