import numpy as np
import pytest
from search_bench import Bench

from pyomo_acp.methods.affeda import AffEda, _sample
from pyomo_acp.methods.affinity import cluster, messages_for


def exemplars(points):
    messages = messages_for(len(points))
    cluster(messages, np.array(points, dtype=float), np.array([1], dtype=np.uint64))
    return messages.exemplar


def blobs(centres, sizes, width, seed=0):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.array(centres)[labels]
    return centres + width * np.random.default_rng(seed).normal(size=centres.shape), labels


def by_the_formulas(points):
    """Frey and Dueck's updates, term by term."""
    n = len(points)
    s = -((points[:, None] - points) ** 2).sum(axis=2)
    others = ~np.eye(n, dtype=bool)
    s[~others] = np.median(s[others])
    r, a, history = np.zeros((n, n)), np.zeros((n, n)), []
    while len(history) < 200 and (len(history) < 16 or len(set(history[-16:])) > 1 or not history[-1]):
        rivals = np.array([(a + s)[:, others[k]].max(axis=1) for k in range(n)]).T
        r = 0.7 * r + 0.3 * (s - rivals)
        support = others.astype(float) @ (np.maximum(r, 0) * others)
        a = 0.7 * a + 0.3 * np.where(others, np.minimum(0, np.diag(r) + support), support)
        history.append(tuple(np.flatnonzero(np.diag(r + a) > 0)))
    heads = np.array(history[-1])
    return [i if i in heads else heads[s[i, heads].argmax()] for i in range(n)]


@pytest.mark.parametrize("width", [0.04, 0.005, 1e-4])
@pytest.mark.parametrize("sizes", [[15, 15], [6, 9, 15], [5, 7, 8, 10]])
def test_separate_blobs_are_found_however_tight(sizes, width):
    """With too little damping, the messages oscillate on tight clusters."""
    for seed in range(5):
        points, labels = blobs([[0, 0], [1, 0], [0, 1], [1, 1]], sizes, width, seed)
        found = exemplars(points)
        assert (labels[found] == labels).all()
        assert len(set(found)) == len(sizes)


@pytest.mark.parametrize(("count", "dimension"), [(8, 1), (30, 2), (30, 10), (30, 50), (120, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_those_of_the_formulas(count, dimension, seed):
    points = np.random.default_rng(seed).random((count, dimension))
    found, expected = exemplars(points), np.array(by_the_formulas(points))
    # Either member of a pair can head it, so the groups are compared and not their heads.
    assert ((found[:, None] == found) == (expected[:, None] == expected)).all()


@pytest.mark.parametrize("count", [2, 30])
def test_coincident_points_form_one_cluster(count):
    assert len(set(exemplars(np.full((count, 3), 0.5)))) == 1


def test_a_coincident_majority_is_not_handed_to_an_outlier():
    points = np.vstack([np.full((26, 2), 0.5), [[0, 0], [1, 0], [0, 1], [1, 1]]])
    assert len(set(exemplars(points))) == 1


def fitted(selected, **options):
    """A search whose first generation had these as its best points."""
    count, n = selected.shape
    bench = Bench(AffEda(population=2 * count, truncation=0.5, **options), [0] * n)
    bench.seed_population([*np.zeros((count, n)), *selected], [*[1.0] * count, *[0.0] * count])
    return bench


def samples(bench):
    """Far more than one generation holds."""
    points = []
    for _ in range(20_000):
        _sample(bench.state, bench.trial, bench.state.order[0])
        points.append(bench.ask())
    return np.array(points)


def shrunk_covariance(members, selected):
    share = members.shape[1] / (members.shape[1] + len(selected) - 1)
    return (1 - share) * np.cov(members.T) + share * np.diag(selected.var(axis=0, ddof=1))


@pytest.mark.parametrize("scale", [1.0, 0.25])
def test_one_gaussian_has_the_shrunk_covariance(scale):
    mixing = np.array([[1, 0.9, 0], [0, 0.4, -0.5], [0, 0, 0.3]])
    selected = 0.5 + 0.05 * np.random.default_rng(0).normal(size=(10, 3)) @ mixing
    points = samples(fitted(selected, clustering=False, variance_scale=scale))
    expected = scale * shrunk_covariance(selected, selected)
    assert points.mean(axis=0) == pytest.approx(selected.mean(axis=0), abs=0.002)
    assert np.cov(points.T) == pytest.approx(expected, abs=0.04 * expected.max())


def test_each_cluster_is_sampled_by_its_size_about_its_mean():
    centres = np.array([[0.2, 0.2], [0.8, 0.2], [0.5, 0.8]])
    selected, labels = blobs(centres, [6, 9, 15], 0.02)
    bench = fitted(selected, variance_scale=0.1)
    points = samples(bench)
    nearest = ((points[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    assert bench.method.counts(bench.state)["clusters",] == 3
    for label in range(3):
        members, drawn = selected[labels == label], points[nearest == label]
        expected = 0.1 * shrunk_covariance(members, selected)
        assert len(drawn) / len(points) == pytest.approx(len(members) / 30, abs=0.015)
        assert drawn.mean(axis=0) == pytest.approx(
            selected.mean(axis=0) + (29 / 31) ** 0.5 * (members.mean(axis=0) - selected.mean(axis=0)), abs=0.003
        )
        assert np.cov(drawn.T) == pytest.approx(expected, abs=0.1 * expected.max())


def test_clusters_do_not_widen_the_search():
    selected = 0.5 + 0.05 * np.random.default_rng(0).normal(size=(30, 20))
    assert samples(fitted(selected)).var(axis=0).sum() == pytest.approx(selected.var(axis=0, ddof=1).sum(), rel=0.08)


def test_a_quarter_of_the_points_are_moved_ahead():
    bench = fitted(np.full((2, 3), 0.3), elite_share=0)
    bench.seed_population(np.full((4, 3), 0.4), np.zeros(4))
    first = np.round(samples(bench)[:, 0], 9)
    assert set(first) == {0.4, 0.6}
    assert (first == 0.6).mean() == pytest.approx(0.25, abs=0.02)


def test_least_spread_keeps_a_collapsed_population_moving():
    selected = np.full((2, 50), 0.5)
    assert fitted(selected).ask() == pytest.approx(0.5)
    assert samples(fitted(selected, least_spread=0.1)).std() == pytest.approx(0.1, rel=0.03)


def test_elites_outlive_worse_generations():
    bench = Bench(AffEda(), [0, 0])
    first = bench.run(lambda point: point.sum(), 100)
    bench.run(lambda point: 10.0, 300)
    assert (bench.state.selected[:10] == first[np.argsort(first.sum(axis=1))[:10]]).all()
    assert not np.isin(bench.state.selected[10:], first).any()


@pytest.mark.parametrize(("gain", "generations"), [(0.0, 51), (0.9e-6, 51), (1.1e-6, 100)])
def test_stops_past_half_way_if_progress_is_slow(gain, generations):
    told = iter(range(10_000))
    points = Bench(AffEda(population=10), [0]).run(lambda point: -gain * (next(told) // 10), 2000)
    assert len(points) == 10 * generations
