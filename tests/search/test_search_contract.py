"""What holds for every method."""

import numpy as np
import pytest
from search_bench import Bench

from pyomo_acp.methods.affeda import AffEda
from pyomo_acp.methods.blind import Blind
from pyomo_acp.methods.iga import Iga
from pyomo_acp.methods.lares import Lares
from pyomo_acp.methods.method import EVALUATE, FINISHED
from pyomo_acp.methods.pham import Pham

METHODS = [Lares, Iga, AffEda, Pham]
SPACES = {
    "one real": ([0], [0]),
    "one binary": ([2], [0]),
    "two reals": ([0, 0], [0, 1]),
    "mixed": ([0, 0, 2, 5, 11, 1000, 2**39, 30], [0, 0, 1, 2, 2, 3, 4, -1]),
}


@pytest.mark.parametrize("kind", [*METHODS, Blind])
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("polished", [False, True])
def test_points_stay_in_the_space_whatever_is_told(kind, space, polished):
    bench = Bench(kind(**kind.for_polished_trials) if polished else kind(), *SPACES[space])
    noise = np.random.default_rng(1)
    points = bench.run(lambda point: noise.choice([0.0, np.inf, 1e300, -1e300, noise.normal()]), 600)
    levels = bench.space.levels
    assert len(points) == 600
    assert ((points >= 0) & (points <= np.maximum(levels - 1, 1))).all()
    assert (points[:, levels > 0] % 1 == 0).all()


@pytest.mark.parametrize("kind", [*METHODS, Blind])
def test_the_first_point_is_the_one_given(kind):
    bench = Bench(kind(), *SPACES["mixed"])
    given = bench.trial.coordinates.copy()
    assert (bench.ask() == given).all()


@pytest.mark.parametrize("kind", METHODS)
def test_search_goes_on_where_every_point_is_undefined(kind):
    points = Bench(kind(), [0, 0, 0]).run(lambda point: np.inf, 400)
    assert np.isfinite(points).all()
    assert len(np.unique(points[200:], axis=0)) > 20


@pytest.mark.parametrize("kind", METHODS)
def test_far_better_than_uniform_points_on_a_bowl(kind):
    centre = np.array([0.3, 0.8, 0.55, 0.1, 0.65, 0.4])

    def lowest(method):
        points = Bench(method, [0] * 6).run(lambda point: ((point - centre) ** 2).sum(), 3000)
        return ((points - centre) ** 2).sum(axis=1).min()

    assert lowest(kind()) < 0.02 * lowest(Blind())


@pytest.mark.parametrize("kind", [Lares, AffEda, Pham])
def test_only_the_order_of_objectives_matters(kind):
    def height(point):
        return np.abs(point - 0.4).sum()

    plain = Bench(kind(), [0] * 4).run(height, 500)
    stretched = Bench(kind(), [0] * 4).run(lambda point: 1024 * height(point), 500)
    assert (plain == stretched).all()


@pytest.mark.parametrize("kind", METHODS)
def test_feasible_points_beat_better_infeasible_ones(kind):
    bench, feasible = Bench(kind(), [0, 0], rows=1), []
    for _ in range(3000):
        point = bench.ask()
        excess = max(0.7 - point[0], 0.0)
        bench.tell(1 + point.sum(), [excess])
        if not excess:
            feasible.append(point.sum())
    assert min(feasible) == pytest.approx(0.7, abs=0.005)


@pytest.mark.parametrize(
    ("method", "foreseen"),
    [
        (Lares(), 0),
        (Iga(local_search_period=3, local_search_patience=0), 140),
        (AffEda(population=20, generations=4), 80),
        (Pham(), 4),
    ],
)
def test_upcoming_points_are_the_ones_then_asked_for(method, foreseen):
    bench, blind, noise = Bench(method, *SPACES["mixed"]), Bench(method, *SPACES["mixed"]), np.random.default_rng(1)
    promised, count = [], 0
    for _ in range(14 * 14):
        promised = promised or list(method.upcoming(bench.state, bench.trial, 5))
        assert len(promised) <= 5
        point = bench.ask()
        assert (point == blind.ask()).all()
        if promised:
            assert bench.request == EVALUATE
            assert (point == promised.pop(0)).all()
            count += 1
        if bench.request == FINISHED:
            break
        objective = noise.normal()
        bench.tell(objective)
        blind.tell(objective)
    assert count == foreseen
