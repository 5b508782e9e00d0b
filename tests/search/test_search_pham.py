import collections
import itertools

import numpy as np
import pytest
from scipy import stats
from search_bench import Bench

from pyomo_acp.methods.pham import AS_PRINTED, OPERATORS, Pham

BETTER = np.array([0.31, 0.47, 0.59, 0.37, 0.67, 0.43, 0.53])
WORSE = np.array([0.62, 0.35, 0.41, 0.57, 0.33, 0.64, 0.39])
SERIES = [0, 0, 0, 0, 1, 1, 1]
SPANS = [range(4), range(4, 7)]


def printed(**options):
    return Pham(**AS_PRINTED | options)


def children(operator, better=BETTER, worse=WORSE, series=SERIES, count=2000, parent="better", **options):
    """Of two fixed parents, by one operator."""
    shares = {f"{name}_share": 0.0 for name in OPERATORS} | {"mutation_share": 1e-12, f"{operator}_share": 1}
    bench = Bench(printed(population=2, parent=parent, **shares, **options), [0] * len(better), series)
    bench.seed_population([worse, better], [1.0, 0.0])
    return np.array([bench.ask() for _ in range(count)])


def as_set(points):
    return {tuple(np.round(point, 9)) for point in points}


def replaced(values):
    return [values.get(j, value) for j, value in enumerate(BETTER)]


def test_swap():
    expected = [replaced({j: BETTER[j + 1], j + 1: BETTER[j]}) for span in SPANS for j in span[:-1]]
    assert as_set(children("swap")) == as_set(expected)


def test_shift():
    right = [replaced({j: BETTER[j - 1] for j in span if j > k}) for span in SPANS for k in span]
    left = [replaced({j: BETTER[j + 1] for j in span if j < k}) for span in SPANS for k in span]
    assert as_set(children("shift")) == as_set(right + left)


@pytest.mark.parametrize("operator", ["shift", "swap"])
def test_joint_series_move_together_if_they_have_one_length(operator):
    stages = np.array([0.1, 0.2, 0.3])
    parent = np.concatenate([stages, stages + 0.5, [0.4, 0.9]])
    made = children(operator, parent, 1 - parent, [0, 0, 0, 1, 1, 1, 2, 2], joint_series=True)
    has_moved = (made[:, :3] != stages).any(axis=1)
    assert has_moved.any()
    assert made[:, 3:6] == pytest.approx(made[:, :3] + 0.5)
    assert (made[has_moved, 6:] == parent[6:]).all()


def test_multiscale_moves_reach_what_lies_near_a_bound():
    def nearness(operator, multiscale):
        return children(operator, np.array([start]), np.array([0.9]), [0], multiscale=multiscale)[:, 0]

    start = 0.5
    assert (nearness("mutation", True) < 0.005).mean() == pytest.approx(0.3 / 2 / 3, abs=0.02)
    assert (nearness("mutation", False) > 0.005).all()
    start = 1e-4
    crept = nearness("creep", True)
    assert ((start < crept) & (crept < 2 * start)).mean() == pytest.approx(0.35 / 2, abs=0.03)


def test_a_copy_of_a_parent_is_drawn_again():
    assert (children("shift") == BETTER).all(axis=1).mean() > 0.2
    assert not (children("shift", skip_copies=True) == BETTER).all(axis=1).any()


def test_adaptation_favours_what_works_and_refines_further():
    centre = np.array([0.3, 0.8, 0.15, 0.6, 0.9, 0.2, 0.7])

    def lowest_and_shifts(adaptive, seed):
        bench = Bench(Pham(adaptive=adaptive), [0] * 7, seed=seed)
        points = bench.run(lambda point: ((point - centre) ** 2).sum(), 1500)
        return ((points - centre) ** 2).sum(axis=1).min(), tallies(bench, "uses")["shift"]

    fixed, adapted = (np.median([lowest_and_shifts(each, seed) for seed in range(5)], axis=0) for each in (False, True))
    assert (adapted < [0.5, 0.9] * fixed).all()


def test_smoothing():
    expected = [
        replaced(
            {j: BETTER[j - 1 : j + 2] @ [0.25, 0.5, 0.25] for j in range(p + 1, q)}
            | {p: 0.67 * BETTER[p] + 0.33 * BETTER[p + 1], q: 0.67 * BETTER[q] + 0.33 * BETTER[q - 1]}
        )
        for span in SPANS
        for p, q in itertools.combinations(span, 2)
    ]
    assert as_set(children("smoothing")) == as_set(expected)


def test_crossovers():
    tails = [[*BETTER[:k], *WORSE[k:]] for k in range(1, 7)]
    middles = [[*BETTER[:p], *WORSE[p:q], *BETTER[q:]] for p, q in itertools.combinations(range(1, 7), 2)]
    assert as_set(children("crossover")) == as_set(tails)
    assert as_set(children("two_point_crossover")) == as_set(middles)


def test_extrapolation_and_interpolation_start_from_the_better_parent():
    assert as_set(children("extrapolation", parent="random")) == as_set([1.4 * BETTER - 0.4 * WORSE])
    assert as_set(children("interpolation", parent="random")) == as_set([0.7 * BETTER + 0.3 * WORSE])


def test_a_step_out_of_bounds_is_halved_until_it_fits():
    child = children("extrapolation", [0.9, 0.0, 0.06], [0.1, 0.5, 0.56], [0, 0, 0], count=1)[0]
    assert child == pytest.approx([0.9 + 0.32 / 4, 0.0, 0.06 - 0.2 / 4])


def test_creep():
    assert stats.kstest((children("creep") - BETTER).ravel(), stats.norm(0, 0.02).cdf).pvalue > 1e-3


def test_mutation_moves_one_element_towards_a_bound():
    steps = children("mutation") - BETTER
    assert ((steps != 0).sum(axis=1) == 1).all()
    assert (steps.sum(axis=1) > 0).mean() == pytest.approx(0.5, abs=0.04)
    shares = np.where(steps > 0, steps / (1 - BETTER), -steps / BETTER).sum(axis=1)
    assert stats.kstest(-np.log(1 - shares), stats.halfnorm.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("distance", "chance"), [(0, 1.0), (1e-5, 0.5), (2e-5, 0.25), (1e-3, 0.0)])
def test_near_parents_mutate(distance, chance):
    made = children("creep", worse=BETTER + distance * np.eye(7)[0])
    assert ((made != BETTER).sum(axis=1) == 1).mean() == pytest.approx(chance, abs=0.04)


def test_a_random_parent_is_either():
    made = children("swap", parent="random")
    assert np.isin(made[:, 0], BETTER).mean() == pytest.approx(0.5, abs=0.04)


def test_unordered_variables_are_one_series():
    assert len(as_set(children("swap", series=range(7)))) == 6


def tallies(bench, kind):
    counts = bench.method.counts(bench.state)
    return {operator: counts["operators", operator, kind] for operator in OPERATORS}


def test_operators_are_used_in_the_papers_shares():
    bench = Bench(printed(delta=0.0), [0] * 7, SERIES)
    bench.run(np.sum, 20_004)
    uses = np.array(list(tallies(bench, "uses").values()))
    assert uses.sum() == 20_000
    assert uses / 20_000 == pytest.approx([0.1, 0.15, 0.15, 0.15, 0.1, 0.1, 0.1, 0.15, 0], abs=0.01)


@pytest.mark.parametrize(("size", "used"), [(1, 3), (2, 7), (3, 8)])
def test_operators_that_cannot_apply_are_not_used(size, used):
    bench = Bench(Pham(delta=0.0), [0] * size)
    bench.run(np.sum, 500)
    assert np.count_nonzero(list(tallies(bench, "uses").values())) == used


def test_the_worse_of_two_random_members_goes():
    """So of five, the one in rank r goes with chance r / 10, counting from 0."""
    gone = collections.Counter()
    for seed in range(1500):
        bench = Bench(Pham(), [0, 0], seed=seed)
        bench.seed_population(np.arange(10).reshape(5, 2) / 10, range(5))
        bench.ask()  # the next child overwrites the member that went
        bench.tell(9.0)
        gone.update(set(range(5)) - set(bench.state.objective))
    assert gone[0] == 0
    assert [gone[rank] / 1500 for rank in range(5)] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4], abs=0.04)


def test_direct_and_delayed_credit_follow_the_family_tree():
    """Each child is replaced by a random point, so its parent and operator can be told from the next ones."""
    shares = {f"{name}_share": 0.0 for name in OPERATORS} | {"mutation_share": 0.5, "swap_share": 0.5}
    bench, draw = Bench(printed(**shares), [0] * 7), np.random.default_rng(0)
    founders = draw.random((4, 7))
    bench.seed_population(founders, np.zeros(4))
    members, makers, best = list(founders), [None] * 4, 0.0
    direct, delayed = collections.Counter(), collections.Counter()
    for _ in range(600):
        child = bench.ask()
        matches = (np.array(members) == child).sum(axis=1)
        operator, parent = {6: "mutation", 5: "swap"}[matches.max()], matches.argmax()
        objective = best + draw.uniform(-0.3, 1)
        members.append(draw.random(7))
        makers.append(None if objective < best else operator)
        bench.tell(objective, moved_to=members[-1])
        if objective < best:
            best = objective
            direct[operator] += 1
            delayed[makers[parent]] += 1
    assert delayed["swap"] > 5
    assert tallies(bench, "direct") == {operator: direct[operator] for operator in OPERATORS}
    assert tallies(bench, "delayed") == {operator: delayed[operator] for operator in OPERATORS}
