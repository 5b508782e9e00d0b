"""The sparse LDL' factorisation, against NumPy's dense algebra."""

import numpy as np
import pytest

from pyomo_acp.subsolvers.nlp import ldl

# Only kernels can call the compiled ones. Their Python source does the same arithmetic, and needs no compiling.
factorise, solve = ldl.factorise.py_func, ldl.solve.py_func


def system_of(matrix, pattern=None):
    rows, columns = np.nonzero(np.triu(matrix if pattern is None else pattern, 1))
    system, places = ldl.analyse(len(matrix), rows, columns)
    system.values[places], system.diagonal[:] = matrix[rows, columns], np.diag(matrix)
    return system


def solved(system, right_side):
    solution = np.empty(len(right_side))
    solve(system, right_side, solution)
    return solution


def kkt(seed, n=14, m=6, regularisation=1e-2):
    generator = np.random.default_rng(seed)
    root, jacobian = (generator.normal(size=(k, n)) * (generator.random((k, n)) < 0.15) for k in (n, m))
    jacobian += np.eye(m, n)
    return np.block([[root.T @ root + np.eye(n), jacobian.T], [jacobian, -regularisation * np.eye(m)]])


@pytest.mark.parametrize("regularisation", [1e-2, 1e-9])
@pytest.mark.parametrize("seed", range(5))
def test_the_solution_is_numpys(seed, regularisation):
    matrix, right_side = kkt(seed, regularisation=regularisation), np.arange(20.0)
    system = system_of(matrix)
    assert factorise(system, 6)[0]
    np.testing.assert_allclose(solved(system, right_side), np.linalg.solve(matrix, right_side), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shift", [0.0, 1.3, 2.7, 50.0])
def test_only_the_true_inertia_is_accepted(shift):
    matrix = kkt(0) - shift * np.eye(20)
    system = system_of(matrix)
    assert [k for k in range(21) if factorise(system, k)[0]] == [(np.linalg.eigvalsh(matrix) < 0).sum()]


@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[0, 1], [1, 0]], [[np.nan, 1], [1, 1]], [[np.inf, 1], [1, 1]]])
def test_a_zero_or_undefined_pivot_is_refused_and_leaves_no_trace(matrix):
    system = system_of(np.array(matrix, dtype=float))
    with np.errstate(all="ignore"):
        assert not any(factorise(system, k)[0] for k in range(3))
    system.diagonal[:] = 2.0
    assert factorise(system, 0)[0]
    assert solved(system, np.array([3.0, 3.0])) == pytest.approx([1, 1])


def test_an_arrow_is_ordered_so_that_nothing_fills_in():
    matrix = 50 * np.eye(30)
    matrix[0, 1:] = matrix[1:, 0] = 1
    system = system_of(matrix)
    assert len(system.factor) == 29
    assert ldl.multiplications(system) == 29 / 2


def test_entries_that_are_zero_cost_nothing():
    system = system_of(np.diag([1.0, 2.0, -4.0]), pattern=np.ones((3, 3)))
    assert factorise(system, 1) == (True, 0.0)
    assert solved(system, np.ones(3)).tolist() == [1, 0.5, -0.25]
