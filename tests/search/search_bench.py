"""Drive a method by ask and tell, with no engine around it."""

import numpy as np

from pyomo_acp.methods.method import FINISHED, Space, Trial


class Bench:
    def __init__(self, method, levels, series=None, seed=0, rows=0, widths=None):
        levels = np.array(levels, dtype=np.int64)
        series = np.zeros_like(levels) if series is None else np.array(series, dtype=np.int64)
        widths = np.ones(len(levels)) if widths is None else np.array(widths, dtype=float)
        generator = np.random.default_rng(seed)
        self.method, self.space = method, Space(levels, series, widths)
        random = generator.integers(2**63, size=1, dtype=np.uint64)
        self.trial = Trial(levels, self.space.draw(generator, 1)[0], np.zeros(rows), random)
        self.state = method.start(self.space, self.trial, generator)
        self.request = None

    def ask(self):
        self.request = self.method.ask(self.state, self.trial)
        return self.trial.coordinates.copy()

    def tell(self, objective, violations=(), moved_to=None):
        self.trial.violations[:] = violations if len(violations) else 0.0
        if moved_to is not None:
            self.trial.coordinates[:] = moved_to
        violation = float(np.sum(violations)) if np.isfinite(objective) else np.inf
        self.method.tell(self.state, self.trial, float(objective), violation, moved_to is not None)

    def run(self, function, count):
        """The points that were asked for."""
        points = []
        for _ in range(count):
            point = self.ask()
            if self.request == FINISHED:
                break
            self.tell(function(point))
            points.append(point)
        return np.array(points)

    def seed_population(self, points, objectives):
        for point, objective in zip(points, objectives, strict=True):
            self.ask()
            self.tell(objective, moved_to=point)
