"""One run: call the compiled method, and between calls keep up the sample and record the results."""

import math
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np

from pyomo_acp.errors import InputError
from pyomo_acp.pemc import exact, hybrid, runaway, starts
from pyomo_acp.pemc.results import Run, Snapshot
from pyomo_acp.pemc.sample import Sample
from pyomo_acp.pemc.state import AGGREGATE, BREAK, FAST
from pyomo_acp.pemc.storage import Particles, choose_half
from pyomo_acp.pemc.system import System

_EVENTS_PER_CALL = 1 << 17  # some tens of milliseconds, so that Ctrl-C works
_GROWTH_PER_STEP = 0.1  # of the total volume
_FEWEST_GROWTH_STEPS = 32  # up to an output time
_FEWEST_TO_COPY = 100  # particles; a smaller sample is not doubled


@dataclass(frozen=True)
class Settings:
    times: np.ndarray
    particles: int
    method: str
    resample: bool
    f: float  # 0 if leaps control their error
    resolution: int
    max_events: int


def _first_box_volume(system: System, settings: Settings) -> float:
    if system.populations:
        return settings.particles / system.concentration
    later = settings.times[settings.times > 0].tolist() or [1.0]
    # A box that is halved as it fills can be sized for the first result; a fixed one has to last.
    return settings.particles / system.expected_nuclei(later[0] if settings.resample else later[-1])


def _first_particles(system: System, box_volume: float, rng: np.random.Generator) -> Particles:
    populations = sorted(system.populations, key=lambda population: system.kinds.index(population.kind))
    expected = np.array([population.concentration * box_volume for population in populations])
    if (expected < 1 - 1e-9).any():
        raise InputError(
            f"particles is too few to hold one particle of {populations[expected.argmin()]}: "
            f"use at least {math.ceil(expected.sum() / expected.min())}"
        )
    ends = np.floor(np.append(0, expected.cumsum().round(6)) + rng.random()).astype(np.int64)
    volumes = np.empty(ends[-1])
    extras = np.zeros((ends[-1], len(system.properties) + bool(system.growth_rates)))
    bounds = np.zeros(len(system.kinds) + 1, np.int64)
    for population, begin, end in zip(populations, ends, ends[1:], strict=False):
        starts.draw(population, system.properties, rng, volumes[begin:end], extras[begin:end])
        bounds[system.kinds.index(population.kind) + 1 :] = end
    volumes /= system.unit
    return Particles(volumes, extras, bounds)


class Driver:
    """Runs one simulation, and halves or doubles its sample as the number of particles changes."""

    def __init__(self, system: System, settings: Settings, seed: int, cancelled: threading.Event) -> None:
        self._system = system
        self._settings = settings
        self._seed = seed
        self._cancelled = cancelled
        rng = np.random.default_rng(seed)
        self._box_volume = self._first_box_volume = _first_box_volume(system, settings)
        particles = _first_particles(system, self._box_volume, rng)
        self._largest_at_start = particles.volumes.max(initial=0.0)
        self._sample = Sample(system, settings.resolution, rng, particles)
        self._mechanisms = self._sample.rules.mechanisms
        if settings.method == "tau":
            self._mechanisms["speed"] = FAST
        self._most_particles = max(runaway.MOST_PARTICLES, 4 * settings.particles)
        self._status = self._sample.status
        self._status["residual"] = -rng.exponential()
        self._status["most"] = 2 * settings.particles if settings.resample else self._most_particles
        self._status["fewest"] = -1
        self._fired_earlier = np.zeros(len(self._mechanisms), np.int64)  # in boxes of other volumes
        self._earlier_per_volume = np.zeros(len(self._mechanisms))
        self._effort = _EVENTS_PER_CALL  # less near gelation, so that its time is reported closely
        self._resize_box(1.0)
        self._keep_up()

    def run(self) -> Run:
        snapshots = []
        for time in self._settings.times.tolist():
            while self._status["time"] < time:
                self._advance(self._begin_growth_step(time) if self._system.growth_rates else time)
            snapshots.append(self._snapshot())
        system = self._system
        return Run(self._settings.times, self._seed, system.kinds, system.properties, system.names, snapshots)

    def _advance(self, until: float) -> None:
        sample, settings = self._sample, self._settings
        while self._status["time"] < until:
            if self._cancelled.is_set():
                raise CancelledError
            if settings.method == "exact":
                exact.step(sample.box, sample.rules, sample.scratch, until, self._effort, True)
            else:
                hybrid.advance(sample.box, sample.rules, sample.scratch, until, self._effort, settings.f)
            self._keep_up()

    def _begin_growth_step(self, output_time: float) -> float:
        """Regroup the particles by their size half way through the next step, and return its end."""
        sample, system, time = self._sample, self._system, float(self._status["time"])
        end = output_time
        if system.aggregations or system.breakages:  # no other rate depends on size
            counts = sample.box.counts_by_kind.astype(float)
            sizes = sample.box.grid.sizes
            for record in self._mechanisms[self._mechanisms["birth_rate"] > 0]:
                counts[record["target"], sizes.searchsorted(record["nucleus"])] += 1
            speed = (counts * sample.rules.growth["rate"]).sum() / (counts @ sizes).sum()
            step = 1 / max(speed / _GROWTH_PER_STEP, _FEWEST_GROWTH_STEPS / output_time)
            end = min(max(time + step, math.nextafter(time, math.inf)), output_time)
        self._status["horizon"] = end
        sample.replace(sample.particles())
        return end

    def _keep_up(self) -> None:
        sample, settings, status = self._sample, self._settings, self._status
        time = float(status["time"])
        if status["needs_upkeep"]:
            status["needs_upkeep"] = 0
            sample.make_room()
            sample.refill_fractions()
        if self._mechanisms["fired"].sum() > settings.max_events:
            raise runaway.too_many_events(settings.max_events, time)
        if settings.resample:
            if self._system.aggregations:
                counts = sample.box.counts_by_kind.sum(axis=0)
                near = runaway.check_gelation(counts, sample.box.grid.sizes, self._largest_at_start, time)
                self._effort = min(settings.particles // 8 + 256, _EVENTS_PER_CALL) if near else _EVENTS_PER_CALL
            self._resample()
        runaway.check_overflow(sample.rules, int(status["particles"]), time)
        if status["particles"] >= self._most_particles:
            raise runaway.stopped(
                time,
                f"runaway breakage or nucleation has made {status['particles']:,} particles"
                + (", of which too few hold the volume for the sample to be halved" if settings.resample else "")
                + ". End earlier, slow the making of small particles, "
                + ("or use more particles" if settings.resample else "or pass resample=True"),
            )

    def _resample(self) -> None:
        sample, status, wanted = self._sample, self._status, self._settings.particles
        if status["particles"] <= status["fewest"]:
            sample.rearrange(sample.box.counts, copies=2)
            self._resize_box(2.0)
        elif status["particles"] >= status["most"]:
            kept = np.empty_like(sample.box.counts)
            share = choose_half(sample.box, kept)
            # Scaling the box by the share conserves volume exactly, at this relative cost in number.
            if abs(2 * share - 1) <= max(0.01, wanted**-0.5):
                sample.rearrange(kept)
                self._resize_box(share)
            # A sample whose volume lies in a few particles has to grow instead.
            status["most"] = min(max(2 * wanted, status["particles"] * 5 // 4), self._most_particles)
        if status["particles"] >= min(wanted, _FEWEST_TO_COPY):  # an empty start has to fill first
            status["fewest"] = max(status["fewest"], min(wanted, status["particles"]) // 2)

    def _resize_box(self, factor: float) -> None:
        mechanisms = self._mechanisms
        self._earlier_per_volume = self._events_per_volume()
        self._fired_earlier = mechanisms["fired"].copy()
        self._box_volume *= factor
        if not 1 / runaway.BOX_RANGE < self._box_volume / self._first_box_volume < runaway.BOX_RANGE:
            reason = f"the concentration has changed by a factor of {runaway.BOX_RANGE:g}, a runaway"
            raise runaway.stopped(float(self._status["time"]), f"{reason}. Check the rates, or end earlier")
        for record in mechanisms:
            if record["action"] == AGGREGATE:  # within one kind, the sums count each pair twice
                record["scale"] = (0.5 if record["source"] == record["partner"] else 1.0) / self._box_volume
            else:
                record["scale"] = 1.0 if record["action"] == BREAK else self._box_volume

    def _events_per_volume(self) -> np.ndarray:
        return self._earlier_per_volume + (self._mechanisms["fired"] - self._fired_earlier) / self._box_volume

    def _snapshot(self) -> Snapshot:
        volumes, extras, bounds = self._sample.particles()
        volumes *= self._system.unit
        properties = extras[:, : len(self._system.properties)].T.copy()
        volumes.flags.writeable = properties.flags.writeable = False
        fired = self._mechanisms["fired"].copy()
        return Snapshot(volumes, properties, bounds, self._box_volume, fired, self._events_per_volume())
