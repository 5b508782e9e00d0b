import numpy as np
import pytest
from scipy import stats
from search_bench import Bench

from pyomo_acp.methods.iga import Iga
from pyomo_acp.methods.method import FINISHED, POLISH

COPIES = {"crossover_rate": 0.0, "mutation_rate": 0.0, "guided_mutation": False}


def children(bench):
    """The next generation, each told that it is worse than any parent."""
    return bench.run(lambda point: 1e9, bench.method.population)


def clones(point, levels, population=400, series=None, **options):
    bench = Bench(Iga(population=population, **options), levels, series)
    bench.seed_population([point] * population, np.zeros(population))
    return children(bench)


@pytest.mark.parametrize("offset", [-30.0, 0.0, 5.0])
def test_adaptive_penalty_is_that_of_barbosa_and_lemonge(offset):
    draw = np.random.default_rng(0)
    f = offset + np.arange(-5.0, 6.0)
    v = draw.random((11, 3)) * [1, 10, 100] * (draw.random((11, 3)) < 0.4)
    bench = Bench(Iga(population=12, feasible_first=False), [0], rows=3)
    for objective, violations in zip([*f, np.inf], [*v, np.full(3, np.nan)], strict=True):
        bench.ask()
        bench.tell(objective, violations)
    k = (abs(f.mean()) or 1.0) * v.mean(axis=0) / (v.mean(axis=0) ** 2).sum()
    expected = np.where(v.any(axis=1), np.maximum(f, f.mean()) + v @ k, f)
    assert 0 < v.any(axis=1).sum() < 11
    assert bench.state.fitness[:12] == pytest.approx([*expected, np.inf])


@pytest.mark.parametrize("feasible_first", [False, True])
def test_cheap_infeasible_members_outrank_a_feasible_one_only_as_printed(feasible_first):
    bench = Bench(Iga(population=6, feasible_first=feasible_first), [0], rows=1)
    for objective, violation in [(100.0, 0.0), *[(0.0, 1.0)] * 5]:
        bench.ask()
        bench.tell(objective, [violation])
    assert list(bench.state.order[:6]).index(0) == (0 if feasible_first else 5)


def test_local_search_gets_new_integers_and_goes_on_while_it_gains():
    bench = Bench(Iga(population=4, local_search_period=20, local_search_patience=2), [0, 9, 9, 9])
    generations, assignments = [], []
    for k in range(4 * 30):
        point = bench.ask()
        if bench.request == POLISH:
            generations.append(k // 4)
            assignments.append(tuple(point[1:]))
        bench.tell(-min(k // 4, 22))
    assert sorted(set(generations)) == [20, 21, 22, 23, 24]
    assert len(set(assignments)) == 20


@pytest.mark.parametrize("seed", range(5))
def test_universal_sampling_gives_each_rank_its_share_to_within_one(seed):
    bench = Bench(Iga(**COPIES), [14], seed=seed)
    ranks = np.random.default_rng(seed).permutation(14)
    bench.seed_population(ranks[:, None], ranks)
    counts = np.bincount(children(bench)[:, 0].astype(int), minlength=14)
    assert (np.abs(counts - np.linspace(2, 0, 14)) < 1).all()


def test_crossover_blends_numbers_and_picks_among_choices():
    first, second = [0.4, 40, 0, 2], [0.6, 60, 1, 7]
    bench = Bench(Iga(**COPIES | {"crossover_rate": 0.85, "population": 2000}), [0, 101, 2, 9], [0, 1, 2, -1])
    bench.seed_population([first, second] * 1000, np.arange(2000))
    made = children(bench)
    crossed = made[~np.isin(made[:, 0], [0.4, 0.6])]
    assert len(crossed) / 2000 == pytest.approx(0.85 / 2, abs=0.05)  # half the pairs are of equal parents
    assert stats.kstest(crossed[:, 0], stats.uniform(0.35, 0.3).cdf).pvalue > 1e-3
    assert set(crossed[:, 1]) == set(range(35, 66))
    assert {tuple(genes) for genes in crossed[:, 2:]} == {(0, 2), (0, 7), (1, 2), (1, 7)}


def test_ordinary_mutation():
    point = np.array([0.5, 0, 3] * 20)
    made = clones(point, [0, 2, 6] * 20, guided_mutation=False)
    for kind in range(3):
        assert (made != point)[:, kind::3].mean() == pytest.approx(0.1, abs=0.012)
    assert set(made[:, 2::3].flat) == set(range(6))
    steps = (made - point)[:, ::3][(made != point)[:, ::3]]
    draw = np.random.default_rng(0)
    breeder = draw.choice([-0.1, 0.1], 5000) * 2 ** (-draw.random(5000) * draw.integers(4, 21, 5000))
    assert stats.ks_2samp(steps, breeder).pvalue > 1e-3


@pytest.mark.parametrize(("step", "jumps"), [("jump", True), ("breeder", False)])
def test_half_of_a_collapsed_population_gets_guided_mutation(step, jumps):
    point = np.array([0.55, 1, 2])
    made = clones(point, [0, 2, 4], mutation_rate=0.0, guided_step=step)
    assert (made[:200] == point).all()
    assert (made[200:] != point).mean(axis=0) == pytest.approx(0.5, abs=0.12)
    moved = made[made[:, 0] != 0.55, 0]
    if jumps:
        assert set(np.floor(10 * moved)) == set(range(10)) - {5}
    else:
        assert np.abs(moved - 0.55).max() <= 0.1


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize(("nearness", "rate", "n_genes"), [(0.35, 0, 6), (0.8, 0, 2), (0.8, 0.3, 4), (1.01, 0, 0)])
def test_guided_mutation_takes_the_genes_of_lowest_entropy(nearness, rate, n_genes, normalised):
    levels = np.array([0, 2, 0, 2, 5, 0, 5, 2])
    draw = np.random.default_rng(2)
    unit = draw.random((200, 8)) ** [1, 1, 6, 4, 1, 15, 9, 30]
    members = np.where(levels > 0, np.floor(unit * levels), unit)
    sections = np.where(levels > 0, levels, 10)
    entropy = np.array([stats.entropy(np.bincount(row)) for row in (unit * sections).astype(int).T])
    lowest = np.argsort(entropy / np.log(sections) if normalised else entropy)[:n_genes]

    options = COPIES | {"guided_mutation": True, "mutation_rate": rate, "normalised_entropy": normalised}
    # A last gene tells each child's parent. Its entropy is the highest, so it is left alone.
    members = np.column_stack([members, np.linspace(0.001, 0.999, 200)])
    distance = (np.abs(members - members[0]) / np.maximum(np.append(levels, 0) - 1, 1)).mean()
    bench = Bench(Iga(population=200, prematurity=distance / nearness, **options), [*levels, 0])
    bench.seed_population(members, np.arange(200))
    made = children(bench)[100:]  # the guided half
    parents = members[np.searchsorted(members[:, -1], made[:, -1])]
    assert set(np.flatnonzero((made != parents).any(axis=0))) == set(lowest)


@pytest.mark.parametrize(("threshold", "collapsed"), [(49.0, False), (51.0, True)])
def test_unscaled_distance_is_in_the_models_units(threshold, collapsed):
    method = Iga(population=2, prematurity=threshold, scaled_distance=False)
    bench = Bench(method, [0, 11], widths=[980, 10])
    bench.seed_population([[0.2, 3], [0.3, 5]], [0, 1])  # (98 + 2) / 2 apart
    assert method.counts(bench.state)["guided_generations",] == collapsed


@pytest.mark.parametrize("guided", [False, True])
def test_poor_children_enter_only_if_guided(guided):
    bench = Bench(Iga(guided_mutation=guided), [0, 0])
    bench.seed_population([[0.5, 0.5]] * 14, np.arange(14))
    children(bench)
    kept = bench.state.objective[bench.state.order[:14]]
    assert list(kept) == ([*range(7), *[1e9] * 7] if guided else list(range(14)))


@pytest.mark.parametrize(("period", "polished"), [(0, []), (3, [3, 6]), (7, [7])])
def test_local_search_period_and_generation_limit(period, polished):
    bench = Bench(Iga(population=5, generations=7, local_search_period=period), [0, 0])
    requests = []
    for _ in range(5 * 8):
        bench.tell(bench.ask().sum())
        requests.append(bench.request)
    assert [k // 5 for k, request in enumerate(requests) if request == POLISH] == sorted(polished * 5)
    assert FINISHED not in requests
    bench.ask()
    assert bench.request == FINISHED
    assert bench.method.counts(bench.state)["generations",] == 8  # the first, and seven of children
