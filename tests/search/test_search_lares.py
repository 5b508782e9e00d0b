import numpy as np
import pytest
from search_bench import Bench

from pyomo_acp.methods.lares import Lares


def changes(bench, incumbent):
    return set(np.flatnonzero(bench.ask() != incumbent))


def started(method, levels, **keywords):
    bench = Bench(method, levels, **keywords)
    incumbent = bench.ask()
    bench.tell(0.0)
    return bench, incumbent


@pytest.mark.parametrize("basis", ["current", "initial"])
@pytest.mark.parametrize("residence", [0.3, 1.0])
@pytest.mark.parametrize("strict", [False, True])
def test_trials_follow_the_papers_four_sets(basis, residence, strict):
    """The sets are kept here from the trials alone, by the paper's rules."""
    size, noise = 60, np.random.default_rng(0)
    method = Lares(0.3, 0.25, residence, 0.5, extraction_basis=basis, strict_extraction=strict)
    bench, incumbent = started(method, [2] * size)
    load, best, activated = set(range(size)), 0.0, set()

    def answer():
        nonlocal incumbent, best
        objective = best + noise.choice([-1, 1, 2, 3, 4], p=[0.04, 0.24, 0.24, 0.24, 0.24])
        bench.tell(objective)
        if objective > best:
            return objective
        incumbent, best = bench.trial.coordinates.copy(), objective
        return None

    for _ in range(400):
        load = set(range(size)) if len(load) < size / 2 else load
        reactor = changes(bench, incumbent)
        assert reactor <= load
        load -= reactor
        first_size, count, performance = len(reactor), 0, answer()
        activated.add(first_size)
        while performance is not None and len(reactor) > 1 and count < residence * first_size:
            left = changes(bench, incumbent)
            assert set() < left < reactor
            assert len(reactor - left) <= 0.25 * (first_size if basis == "initial" else len(reactor)) + 1
            count, objective = count + 1, answer()
            if objective is None or objective < performance or (objective == performance and not strict):
                reactor, performance = left, objective
    assert activated == set(range(1, 19))  # 1 to c0 V


def test_a_molecule_takes_each_of_its_other_states_equally_often():
    bench, incumbent = started(Lares(), [5])
    values = bench.run(lambda point: 1.0, 2000)[:, 0].astype(int)
    counts = np.bincount(values, minlength=5)
    assert counts[int(incumbent[0])] == 0
    assert np.delete(counts, int(incumbent[0])) == pytest.approx(500, rel=0.15)


@pytest.mark.parametrize("gray", [True, False])
def test_a_real_is_read_from_its_bits(gray):
    bench = Bench(Lares(bits=4, gray_code=gray, activation=0.01), [0])
    bench.seed_population([[7 / 15]], [0.0])
    numbers = bench.run(lambda point: 1.0, 500)[:, 0] * 15
    assert numbers == pytest.approx(np.round(numbers))
    code = [k ^ (k >> 1) if gray else k for k in range(16)]
    assert set(np.round(numbers)) == {k for k in range(16) if (code[k] ^ code[7]).bit_count() in (1, 2)}


def test_every_value_of_a_wide_integer_is_reached():
    points = Bench(Lares(activation=1.0, accept_ties=True), [37]).run(lambda point: 0.0, 2000)
    assert set(points[:, 0]) == set(range(37))


@pytest.mark.parametrize("accept_ties", [False, True])
def test_ties_move_the_incumbent_only_when_asked_to(accept_ties):
    bench, incumbent = started(Lares(activation=0.3, accept_ties=accept_ties), [2] * 50)
    furthest = (bench.run(lambda point: 0.0, 300) != incumbent).sum(axis=1).max()
    assert (furthest > 15) == accept_ties


def test_a_polished_point_is_kept_exactly():
    polished = np.random.default_rng(3).random(20)
    bench, _ = started(Lares(bits=3), [0] * 20)
    bench.seed_population([polished], [-1.0])
    points = bench.run(lambda point: 1.0, 200)
    assert ((points == polished) | np.isclose(points * 7, np.round(points * 7))).all()
    assert (points == polished).mean() > 0.6
