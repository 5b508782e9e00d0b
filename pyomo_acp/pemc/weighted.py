"""One run of the weighted method: steps of the midpoint rule, in each of which parcels jump among frozen partners."""

import math
import threading
from concurrent.futures import CancelledError

import numpy as np

from pyomo_acp.pemc import mass_flow, runaway, starts
from pyomo_acp.pemc.driver import Settings
from pyomo_acp.pemc.mechanisms import draw_fractions
from pyomo_acp.pemc.parcels import PARCEL, Parcels, choose_cells, empty_parcels, first_parcels, grow, resample
from pyomo_acp.pemc.results import Run, Snapshot
from pyomo_acp.pemc.system import System
from pyomo_acp.pemc.tables import LONGEST_EXTENSION, NO_GRID, Step, cover, untabulated

# Both shrink as the sample grows, so that their errors stay below its noise.
_CHANGE_PER_STEP = 2.6  # over the cube root of the particles
_BUNDLE = 0.5  # over their square root: the share of its volume that a particle takes in at once, at least
_MIDPOINT_BUNDLE = 1 / 16  # the half step only finds the partners, so it can be rougher
_MIDPOINT_SHARE = 0.5  # of the particles, which serve as partners
_NUCLEI_SHARE = 0.25  # of the particles, born in each step
_FIRST_NUCLEI = 0.1  # of those expected by the first result: fewer do not shorten the step


class WeightedDriver:
    """Runs one simulation. Its sample is always in order of ensemble, and has equal masses in each."""

    def __init__(self, system: System, settings: Settings, seed: int, cancelled: threading.Event) -> None:
        self._system, self._settings, self._seed, self._cancelled = system, settings, seed, cancelled
        self._rng = np.random.default_rng(seed)
        self._stream = self._rng.integers(2**64, size=1, dtype=np.uint64)
        self._time = 0.0
        self._change = _CHANGE_PER_STEP * settings.particles ** (-1 / 3)
        self._columns = len(system.properties) + bool(system.growth_rates)
        self._grid, self._rules = NO_GRID, untabulated(system, 0)
        self._peaks = np.zeros(len(system.kinds))
        self._fired = np.zeros(len(system.discrete), np.int64)
        self._per_volume = np.zeros(len(system.discrete))
        self._nucleations = np.flatnonzero(system.records["birth_rate"] > 0)
        self._nuclei = system.records["nucleus"][self._nucleations].tolist()
        self._work, self._queues = empty_parcels(0, self._columns), np.empty((2, 0), np.int64)
        self._sample = self._resampled(self._first_parcels(), settings.particles)

    def run(self) -> Run:
        snapshots = []
        for time in self._settings.times.tolist():
            while self._time < time:
                if self._cancelled.is_set():
                    raise CancelledError
                self._step(time)
            snapshots.append(self._snapshot())
        system = self._system
        return Run(self._settings.times, self._seed, system.kinds, system.properties, system.names, snapshots)

    def _first_parcels(self) -> Parcels:
        system, count = self._system, self._settings.particles
        parcels = empty_parcels(count * len(system.populations), self._columns)
        parcels.extras[:] = 0.0
        for number, population in enumerate(system.populations):
            rows, extras = (part[number * count : (number + 1) * count] for part in parcels)
            volumes, concentrations = starts.draw_weighted(population, system.properties, self._rng, extras)
            rows["volume"], rows["kind"] = volumes / system.unit, system.kinds.index(population.kind)
            rows["mass"] = rows["volume"] * concentrations
        self._cover_parcels(parcels, 0.0)
        choose_cells(self._grid, parcels.rows, self._stream)
        return parcels

    def _step(self, output_time: float) -> None:
        end, wanted = self._end_of_step(output_time), self._settings.particles
        duration, sample = end - self._time, self._sample
        middle = self._time + duration / 2
        if self._system.breakages:
            self._draw_fractions()
        if self._system.growth_rates:
            sample = self._resampled(self._grown(sample, middle, duration), wanted)
            self._freeze(sample, is_rough=True)
        partners = sample
        if self._system.aggregations:
            half_way, _ = self._moved(self._with_nuclei(sample, duration / 2, middle), sample, duration / 2)
            partners = self._resampled(half_way, math.ceil(_MIDPOINT_SHARE * wanted))
            self._freeze(partners, is_rough=False)
        start = self._with_nuclei(sample, duration, middle)
        moved, tallies = self._moved(start, partners, duration)
        self._fired += tallies["fired"]
        self._per_volume += tallies["per_volume"]
        if self._nuclei:
            self._fired[self._nucleations] += (len(start.rows) - len(sample.rows)) // len(self._nuclei)
            self._per_volume += duration * self._system.records["birth_rate"]
        self._sample = self._resampled(
            self._grown(moved, end, duration) if self._system.growth_rates else moved, wanted
        )
        self._time = end

    def _end_of_step(self, output_time: float) -> float:
        system, pace = self._system, self._freeze(self._sample, is_rough=True)
        if not (system.aggregations or system.breakages):  # no other rate depends on size
            return output_time
        if self._nuclei:
            births, least = system.records["birth_rate"].sum(), _FIRST_NUCLEI * system.expected_nuclei(output_time)
            pace += births / max(self._field.census["number"].sum(), least)
        left = output_time - self._time
        steps = left * max(pace, 1 / output_time) / self._change
        end = output_time if steps <= 1 else self._time + left / math.ceil(min(steps, 1e300))
        if not end > self._time:
            reason = f"the particles change at a rate of {pace:.3g}, as in gelation or runaway breakage"
            raise runaway.stopped(self._time, f"{reason}. Check the units of the rates, or end earlier")
        return end

    def _freeze(self, partners: Parcels, is_rough: bool) -> float:
        self._bundle = max(_BUNDLE * self._settings.particles**-0.5, is_rough * _MIDPOINT_BUNDLE)
        return mass_flow.freeze(self._grid, self._rules, partners.rows, self._peaks, self._bundle, self._field)

    def _moved(self, start: Parcels, partners: Parcels, duration: float) -> tuple[Parcels, np.ndarray]:
        """The parcels after ``duration``. If they outgrow the grid or the room, the same jumps are made again."""
        word, overshoot, seen = self._stream[0], 1.0, [start, partners]
        allowed = self._settings.max_events - int(self._fired.sum())
        self._make_room(len(start.rows))
        while True:
            grid, tallies = self._grid, np.zeros(len(self._fired), mass_flow.TALLY)
            ending, count = mass_flow.move(
                *(grid, self._rules, self._field, partners, start, duration, allowed),
                *(self._stream, tallies, self._queues, self._work),
            )
            moved = first_parcels(self._work, count)
            if ending == mass_flow.DONE:
                return moved, tallies
            if ending == mass_flow.TOO_MANY_EVENTS:
                raise runaway.too_many_events(self._settings.max_events, self._time)
            if ending == mass_flow.OFF_GRID:
                volumes = np.concatenate([each.rows["volume"] for each in (*seen, moved)])
                smallest, largest = volumes.min(), volumes.max()
                if overshoot > 1:  # it is running away
                    smallest = smallest / overshoot if smallest < grid.sizes[1] else grid.sizes[1]
                    largest = largest * overshoot if largest > grid.sizes[-2] else max(largest, grid.sizes[-2] / 8)
                self._cover(smallest, largest, 0.0)
                mass_flow.freeze(self._grid, self._rules, partners.rows, self._peaks, self._bundle, self._field)
                overshoot = min(2 * overshoot**2, LONGEST_EXTENSION)
            elif count >= max(runaway.MOST_PARTICLES, 8 * self._settings.particles):
                reason = f"runaway breakage has made {count:,} particles in one step"
                raise runaway.stopped(self._time, f"{reason}. End earlier, or limit the breakage rate")
            else:
                self._make_room(len(self._work.rows) + 1)
            self._stream[0] = word

    def _with_nuclei(self, sample: Parcels, duration: float, middle: float) -> Parcels:
        """The sample, and the parcels that are born at evenly spread times in ``duration``."""
        if not self._nuclei:
            return sample
        system, is_alone = self._system, not (self._system.aggregations or self._system.breakages)
        count = math.ceil(self._settings.particles * (1 if is_alone else _NUCLEI_SHARE))
        records = system.records[self._nucleations].repeat(count)
        rows, extras = np.zeros(len(records), PARCEL), np.zeros((len(records), self._columns))
        rows["volume"], rows["kind"] = records["nucleus"], records["target"]
        rows["mass"] = records["nucleus"] * records["birth_rate"] * duration / count
        rows["elapsed"] = (np.arange(len(rows)) % count + self._rng.random(len(rows))) * duration / count
        extras[:, : len(system.properties)] = system.nuclei[self._nucleations].repeat(count, axis=0)
        if system.growth_rates:  # their rates are those of half way through what is left of the step
            extras[:, -1] = born = self._time + rows["elapsed"]
            grow(self._grid, self._rules, Parcels(rows, extras), np.maximum((born + self._time + duration) / 2, middle))
        choose_cells(self._grid, rows, self._stream)
        return Parcels(np.concatenate([sample.rows, rows]), np.concatenate([sample.extras, extras]))

    def _draw_fractions(self) -> None:
        system = self._system
        drawn = [draw_fractions(each, self._rng, self._settings.particles) for each in system.breakages]
        fractions = np.zeros((len(system.discrete), len(drawn[0]), max(each.shape[1] for each in drawn)))
        for index, each in enumerate(drawn, len(system.aggregations)):
            fractions[index, :, : each.shape[1]] = np.sort(each)[:, ::-1]
        self._rules = self._rules._replace(fractions=fractions)

    def _grown(self, parcels: Parcels, time: float, duration: float) -> Parcels:
        self._cover_parcels(parcels, duration)
        grow(self._grid, self._rules, parcels, np.full(len(parcels.rows), time))
        choose_cells(self._grid, parcels.rows, self._stream)
        return parcels

    def _cover_parcels(self, parcels: Parcels, duration: float) -> None:
        volumes = parcels.rows["volume"]
        self._cover(volumes.min(initial=math.inf), volumes.max(initial=0.0), duration)

    def _cover(self, smallest: float, largest: float, duration: float) -> None:
        ends = min([smallest, *self._nuclei]), max([largest, *self._nuclei])
        step = Step(self._time, duration)
        grid, self._rules = cover(self._system, self._settings.resolution, self._grid, self._rules, *ends, step)
        if grid is not self._grid:
            self._grid, self._field = grid, mass_flow.empty_field(grid, self._rules, len(self._peaks))

    def _make_room(self, count: int) -> None:
        if count > len(self._work.rows):
            self._work, self._queues = empty_parcels(2 * count, self._columns), np.empty((2, 2 * count), np.int64)

    def _resampled(self, loose: Parcels, wanted: int) -> Parcels:
        census = self._field.census
        self._make_room(len(loose.rows))
        out = empty_parcels(wanted + len(census), self._columns)
        return first_parcels(
            out, resample(self._grid, loose, wanted, self._peaks, self._stream, census, self._queues[0], out)
        )

    def _snapshot(self) -> Snapshot:
        system, (rows, extras) = self._system, self._sample
        weights = rows["mass"] / rows["volume"]
        box_volume = len(rows) / weights.sum() if len(rows) else 1.0
        weights *= box_volume
        volumes, properties = rows["volume"] * system.unit, extras[:, : len(system.properties)].T.copy()
        volumes.flags.writeable = properties.flags.writeable = weights.flags.writeable = False
        bounds = rows["kind"].searchsorted(np.arange(len(system.kinds) + 1))
        return Snapshot(volumes, properties, bounds, box_volume, self._fired.copy(), self._per_volume.copy(), weights)
