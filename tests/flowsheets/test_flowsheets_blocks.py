"""The orders and parts of a pattern, against their definitions."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import structural_rank

from pyomo_acp.presolve.blocks import cheapest_matching, over_and_under_determined, torn_blocks, triangular_blocks


def shuffled(seed, size=40):
    random = np.random.default_rng(seed)
    dense = (random.random((size, size)) < 0.04) | np.eye(size, dtype=bool)
    return dense[random.permutation(size)][:, random.permutation(size)]


@pytest.mark.parametrize("seed", range(5))
def test_a_block_needs_only_earlier_ones_and_cannot_be_split(seed):
    dense = shuffled(seed)
    pattern, is_known = sparse.csr_array(dense * 1.0), np.zeros(len(dense), dtype=bool)
    for rows, variables in triangular_blocks(pattern, cheapest_matching(pattern)):
        is_known[variables] = True
        assert dense[rows, variables].all()
        assert not dense[rows][:, ~is_known].any()
        assert (np.linalg.matrix_power(1.0 * dense[rows][:, variables], len(rows)) > 0).all()
    assert is_known.all()


@pytest.mark.parametrize("seed", range(5))
def test_the_matching_is_the_cheapest(seed):
    dense = (shuffled(seed) | shuffled(seed + 9))[:30] * np.random.default_rng(seed).integers(1, 99, (30, 40))
    best = linear_sum_assignment(np.where(dense, dense, np.inf))
    assert dense[cheapest_matching(sparse.csr_array(dense))].sum() == dense[best].sum()


def test_one_tear_opens_a_ring():
    dense = np.eye(6) + np.roll(np.eye(6), -1, axis=1)  # each variable follows from the one before
    pattern = sparse.csr_array(dense)
    (ring,) = triangular_blocks(pattern, cheapest_matching(sparse.csr_array(2 * dense - np.eye(6))))
    parts = torn_blocks(pattern, ring, 1, merits=np.where(ring.variables == 3, 2.0, 1.0))
    assert [part.variables.tolist() for part in parts] == [[4], [5], [0], [1], [2], [3]]


@pytest.mark.parametrize("seed", range(5))
def test_the_parts_hold_what_can_be_dropped_without_losing_rank(seed):
    dense = 1.0 * (np.random.default_rng(seed).random((14, 14)) < 0.13)
    rank = structural_rank(sparse.csr_array(dense))
    over, under = over_and_under_determined(sparse.csr_array(dense))
    spare_rows, spare_variables = (
        [k for k in range(14) if structural_rank(sparse.csr_array(np.delete(dense, k, axis))) == rank]
        for axis in (0, 1)
    )
    assert (over.rows.tolist(), under.variables.tolist()) == (spare_rows, spare_variables)
    assert over.variables.tolist() == np.flatnonzero(dense[spare_rows].any(axis=0)).tolist()
    assert under.rows.tolist() == np.flatnonzero(dense[:, spare_variables].any(axis=1)).tolist()
