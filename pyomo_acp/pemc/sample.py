"""The particles of one run, and all the allocation that the compiled code cannot do for itself."""

import numpy as np

from pyomo_acp.pemc.grid import BLOCK
from pyomo_acp.pemc.growth import catch_up_all
from pyomo_acp.pemc.leap import BATCH_ROOM, GUIDE_ROOM
from pyomo_acp.pemc.mechanisms import draw_fractions
from pyomo_acp.pemc.state import PICK, STATUS, Box, Rules, Scratch
from pyomo_acp.pemc.storage import Particles, choose_ensembles, copy_rows, gather, scatter
from pyomo_acp.pemc.system import System
from pyomo_acp.pemc.tables import NO_GRID, Step, cover, untabulated

_SPARE_ROWS = 500  # in every ensemble, since a full one costs a return to Python
_FRACTIONS_AT_ONCE = 8192


class Sample:
    def __init__(self, system: System, resolution: int, rng: np.random.Generator, loose: Particles) -> None:
        self._system = system
        self._resolution = resolution
        self._rng = rng
        self._nuclei = system.records["nucleus"][system.records["birth_rate"] > 0].tolist()
        no_counts = np.zeros(0, np.int64)
        self.box = Box(
            grid=NO_GRID,
            volumes=np.empty(0),
            extras=np.empty((0, loose.extras.shape[1])),
            first=no_counts,
            counts=no_counts,
            counts_by_kind=np.zeros((0, 0), np.int64),
            limits=no_counts,
            status=np.zeros(1, STATUS),
            stream=rng.integers(2**64, size=1, dtype=np.uint64),
            carried=np.zeros(loose.extras.shape[1]),
            born=np.zeros(1, np.int64),
        )
        self.rules = untabulated(system, _FRACTIONS_AT_ONCE)
        self.status = self.box.status[0]
        self.refill_fractions()
        self.replace(loose)

    def refill_fractions(self) -> None:
        for index, breakage in enumerate(self._system.breakages, len(self._system.aggregations)):
            if self.rules.mechanisms[index]["fractions_left"]:
                continue
            drawn = draw_fractions(breakage, self._rng, _FRACTIONS_AT_ONCE)
            if (missing := drawn.shape[1] - self.rules.fractions.shape[2]) > 0:
                self.rules = self.rules._replace(fractions=np.pad(self.rules.fractions, [(0, 0), (0, 0), (0, missing)]))
                self.box = self.box._replace(born=np.zeros(drawn.shape[1], np.int64))
                if len(self.box.counts):
                    self.rearrange(self.box.counts)
            self.rules.fractions[index] = 0.0
            self.rules.fractions[index, :, : drawn.shape[1]] = drawn
            self.rules.mechanisms[index]["fractions_left"] = _FRACTIONS_AT_ONCE

    def particles(self) -> Particles:
        """A copy of all particles, grown up to the present."""
        particles = gather(self.box, self.box.counts)
        for kind in self._system.growth_rates:
            rows = particles.rows(kind)
            laws, contents = self.rules.growth[kind], self.rules.contents[kind]
            volumes, extras = particles.volumes[rows], particles.extras[rows]
            catch_up_all(self.box.grid, laws, contents, volumes, extras, self.status["time"])
        return particles

    def replace(self, loose: Particles) -> None:
        """Hold these particles and no others."""
        self._rebuild(np.zeros_like(self.box.counts), 1, loose)

    def rearrange(self, kept: np.ndarray, copies: int = 1) -> None:
        """Keep ``copies`` of the first ``kept`` particles of each ensemble, with room for more."""
        self._rebuild(kept, copies, None)

    def make_room(self) -> None:
        """Extend the grid to particles that have left it, and enlarge ensembles that are full."""
        if (self.box.counts > self.box.limits).any():
            strays = np.where(self.box.limits == 0, self.box.counts, 0)
            self._rebuild(self.box.counts - strays, 1, gather(self.box, strays) if strays.any() else None)

    def _rebuild(self, kept: np.ndarray, copies: int, loose: Particles | None) -> None:
        old = self.box
        occupied = np.flatnonzero(kept)
        moved = occupied
        if loose is not None:
            kinds, cells = np.divmod(occupied, max(len(old.grid.sizes), 1))
            present = [*self._nuclei]
            if len(cells):  # a particle's volume can lie on either side of its ensemble's size
                present += [old.grid.sizes[max(cells.min() - 1, 1)], old.grid.sizes[cells.max() + 1]]
            if self._system.growth_rates and len(cells):
                present.append(old.grid.sizes[1])
            if len(loose.volumes):
                present += [loose.volumes.min(), loose.volumes.max()]
            self._cover(min(present), max(present))
            grid = self.box.grid
            moved = kinds * len(grid.sizes) + cells + (old.grid.offset - grid.offset)

        lengths = kept[occupied]
        counts = np.zeros(len(self._system.kinds) * len(self.box.grid.sizes), np.int64)
        counts[moved] = copies * lengths
        needed = counts.copy()
        if loose is not None:
            ensembles = np.empty(len(loose.volumes), np.int32)
            choose_ensembles(self.box, self.rules, loose, ensembles, needed)
        self._lay_out(counts, needed)
        places = self.box.first[moved]
        copy_rows(old, old.first[occupied], lengths, self.box, places)
        for copy in range(1, copies):
            copy_rows(self.box, places, lengths, self.box, places + copy * lengths)
        if loose is not None:
            scatter(self.box, loose, ensembles)

    def _lay_out(self, counts: np.ndarray, needed: np.ndarray) -> None:
        total = int(needed.sum())
        cells = len(self.box.grid.sizes)
        limits = needed + np.minimum(needed // 2, total // 8) + (total // (2 * len(needed)) + _SPARE_ROWS)
        limits[::cells] = limits[cells - 1 :: cells] = 0
        rooms = np.maximum(limits, needed) + len(self.box.born)  # the event that passes a limit must fit
        ends = rooms.cumsum()
        if ends[-1] > len(self.box.volumes):  # otherwise rows move in place: fresh memory is slow to touch
            rows = ends[-1] * 9 // 8
            self.box = self.box._replace(volumes=np.empty(rows), extras=np.empty((rows, len(self.box.carried))))
        self.box = self.box._replace(
            first=ends - rooms, counts=counts, counts_by_kind=counts.reshape(-1, cells), limits=limits
        )
        self.status["particles"] = total

    def _cover(self, smallest: float, largest: float) -> None:
        step = Step(float(self.status["time"]), float(self.status["horizon"] - self.status["time"]))
        grid, self.rules = cover(self._system, self._resolution, self.box.grid, self.rules, smallest, largest, step)
        if grid is not self.box.grid:
            self.box = self.box._replace(grid=grid)
            self.scratch = _scratch(self.rules, len(self._system.kinds))


def _scratch(rules: Rules, kinds: int) -> Scratch:
    mechanisms, cells = rules.breakage.shape
    channels = rules.kernels.size + rules.breakage.size
    return Scratch(
        weights=np.zeros((mechanisms, cells)),
        block_sums=np.zeros((mechanisms, cells // BLOCK)),
        slots=np.zeros(kinds * cells, np.int64),
        ceilings=np.zeros(kinds * cells, np.int64),
        earlier_counts=np.full(kinds * cells, np.iinfo(np.int64).max),
        channels=np.empty(channels, np.int64),
        channel_sums=np.empty(channels),
        guide=np.empty(GUIDE_ROOM, np.int32),
        picks=np.empty(BATCH_ROOM, PICK),
    )
