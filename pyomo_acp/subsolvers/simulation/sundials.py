"""Simulation by CasADi's CVODES and IDAS: the independent check of every answer."""

import io
import math

import casadi as ca
import numpy as np

from pyomo_acp.expression.symbolic import to_casadi
from pyomo_acp.problem.dynamics import Dynamics
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.workers.shared import redirected
from pyomo_acp.subsolvers.simulation.edges import margin_inputs, tolerant
from pyomo_acp.subsolvers.simulation.timeline import interval_tape

_PATH_SAMPLES = 2000  # over the horizon
_MOST_STEPS = 100_000
_RESOLVED = 0.4  # the least share of a sample's curvature that its neighbours must have


def _peaks(levels: np.ndarray) -> np.ndarray:
    """The highest of each row, with a parabola through every three evenly spaced samples that resolve the curve."""
    first, middle, last = levels[:, :-2], levels[:, 1:-1], levels[:, 2:]
    slope, bend = 0.5 * (last - first), 0.5 * (first + last) - middle
    # Across a transient that is quicker than the samples, a parabola would invent an overshoot.
    beside = np.pad(bend, ((0, 0), (1, 1)), mode="edge") if bend.size else bend
    has_peak = (np.abs(slope) < -2 * bend) & (np.maximum(beside[:, :-2], beside[:, 2:]) < _RESOLVED * bend)
    between = np.where(has_peak, middle - 0.25 * slope**2 / np.where(has_peak, bend, 1.0), -math.inf)
    return np.maximum(levels.max(axis=1), between.max(axis=1, initial=-math.inf))


class Sundials:
    """CVODES, or IDAS for a DAE, set up for one system and one tolerance."""

    def __init__(self, dynamics: Dynamics, quantities: np.ndarray, tolerance: float, floor: np.ndarray) -> None:
        self._dynamics, self._tolerance = dynamics, tolerance
        n, split = dynamics.n_unknowns, dynamics.n_states
        tape = interval_tape(dynamics, [*range(dynamics.first_quantity), *(dynamics.first_quantity + quantities)])
        # Each interval is mapped to [0, 1], and each unknown to its own size.
        position, scaled = ca.SX.sym("position"), ca.SX.sym("y", n)
        given = ca.SX.sym("p", 1 + tape.n_inputs - n)
        time = given[0] + given[1] * position
        inputs = ca.vertcat(time, scaled * floor, given[2:, 0], margin_inputs(tolerance, floor))
        tape = tolerant(dynamics, tape)
        outputs = to_casadi(tape, inputs[: tape.n_inputs], Budget())
        self._floor = floor
        self._equations = {"t": position, "x": scaled[:split, 0], "z": scaled[split:, 0], "p": given}
        self._equations |= {"ode": given[1] * outputs[:split, 0] / floor[:split], "alg": outputs[split:n, 0]}
        self._observe = ca.Function("observe", [position, scaled, given], [outputs[n:, 0]])
        self._integrators: dict[int, ca.Function] = {}

    def _integrator(self, samples: int) -> ca.Function:
        if samples not in self._integrators:
            options = {"reltol": self._tolerance, "abstol": self._tolerance, "max_num_steps": _MOST_STEPS}
            options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
            name = "idas" if len(self._dynamics.guesses) else "cvodes"
            grid = np.linspace(0, 1, samples + 1)[1:].tolist()
            self._integrators[samples] = ca.integrator("simulation", name, self._equations, 0.0, grid, options)
        return self._integrators[samples]

    def integrate(
        self, values: np.ndarray, times: np.ndarray, inputs: np.ndarray, guide: np.ndarray, watch_paths: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The record and the peaks, as ``integrators.integrate`` gives them; NaN from a failure on.

        ``guide`` holds the unknowns at the start of each interval. Its algebraic variables must be consistent.
        """
        n, split, n_paths = self._dynamics.n_unknowns, self._dynamics.n_states, len(self._dynamics.paths)
        record = np.full((len(times), n + self._observe.numel_out(0) - n_paths), math.nan)
        peaks = np.full((len(inputs), n_paths), math.nan)
        unknowns = guide[0] / self._floor
        for interval, width in enumerate(np.diff(times)):
            share = width / (times[-1] - times[0])
            samples = 2 ** math.ceil(math.log2(max(_PATH_SAMPLES * share, 4))) if watch_paths and n_paths else 1
            given = np.concatenate([[times[interval], width], values[inputs[interval]]])
            unknowns[split:] = guide[interval, split:] / self._floor[split:]
            course = np.tile(unknowns[:, None], samples + 1)
            if share > 1e-14:
                try:
                    with redirected("stderr", io.StringIO()):
                        result = self._integrator(samples)(x0=unknowns[:split], z0=unknowns[split:], p=given)
                except RuntimeError:
                    break
                course[:, 1:] = ca.vertcat(result["xf"], result["zf"]).full()
            observed = self._observe(np.linspace(0, 1, samples + 1)[None, :], course, given).full()
            for column in (0, -1) if interval == 0 else (-1,):
                record[interval - column, :n] = course[:, column] * self._floor
                record[interval - column, n:] = observed[n_paths:, column]
            peaks[interval] = _peaks(observed[:n_paths])
            unknowns = course[:, -1].copy()
        return record, peaks
