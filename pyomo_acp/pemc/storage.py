"""Move particles between arrays, as when ensembles are given new room."""

from typing import NamedTuple

import numpy as np

from pyomo_acp.pemc.chance import below
from pyomo_acp.pemc.events import choose_ensemble, insert, unsigned
from pyomo_acp.pemc.state import Box, Rules
from pyomo_acp.runtime.jit import helper, kernel


class Particles(NamedTuple):
    """Particles outside any ensemble, in order of kind."""

    volumes: np.ndarray
    extras: np.ndarray
    bounds: np.ndarray  # the first row of each kind, and the end

    def rows(self, kind: int) -> slice:
        return slice(self.bounds[kind], self.bounds[kind + 1])


@helper
def _copy_run(source: np.ndarray, target: np.ndarray, length: int, backwards: bool) -> None:
    if backwards:
        for row in range(length):
            target[unsigned(length - 1 - row)] = source[unsigned(length - 1 - row)]
    else:
        for row in range(length):
            target[unsigned(row)] = source[unsigned(row)]


@kernel
def copy_runs(
    source: np.ndarray, begins: np.ndarray, lengths: np.ndarray, target: np.ndarray, places: np.ndarray
) -> None:
    """Copy runs of entries. Both arrays may be the same: in this order, none is overwritten before it has moved."""
    for run in range(len(lengths)):
        if places[run] <= begins[run]:
            _copy_run(source[begins[run] :], target[places[run] :], lengths[run], False)
    for run in range(len(lengths) - 1, -1, -1):
        if places[run] > begins[run]:
            _copy_run(source[begins[run] :], target[places[run] :], lengths[run], True)


def copy_rows(
    source: Box, begins: np.ndarray, lengths: np.ndarray, target: Box | Particles, places: np.ndarray
) -> None:
    copy_runs(source.volumes, begins, lengths, target.volumes, places)
    if width := source.extras.shape[1]:
        copy_runs(source.extras.ravel(), begins * width, lengths * width, target.extras.ravel(), places * width)


def gather(box: Box, counts: np.ndarray) -> Particles:
    """A copy of the first ``counts`` particles of each ensemble."""
    places = np.concatenate([[0], counts.cumsum()])
    particles = Particles(
        np.empty(places[-1]), np.empty((places[-1], box.extras.shape[1])), places[:: len(box.grid.sizes)].copy()
    )
    copy_rows(box, box.first, counts, particles, places)
    return particles


@kernel
def choose_ensembles(box: Box, rules: Rules, loose: Particles, ensembles: np.ndarray, counts: np.ndarray) -> None:
    for kind in range(len(loose.bounds) - 1):
        for row in range(loose.bounds[kind], loose.bounds[kind + 1]):
            ensemble = choose_ensemble(box, rules, kind, loose.volumes[unsigned(row)], box.status[0].time)
            ensembles[unsigned(row)] = ensemble
            counts[unsigned(ensemble)] += 1


@kernel
def scatter(box: Box, loose: Particles, ensembles: np.ndarray) -> None:
    for row in range(len(ensembles)):
        place = insert(box, unsigned(ensembles[row]), loose.volumes[row])
        for column in range(loose.extras.shape[1]):
            box.extras[place, column] = loose.extras[row, column]


@kernel
def choose_half(box: Box, kept: np.ndarray) -> float:
    """Shuffle a random half of each ensemble to its front, and return that half's share of the volume."""
    chosen = total = 0.0
    carry = 0
    for ensemble in range(len(kept)):
        first, count = box.first[ensemble], box.counts[ensemble]
        kept[ensemble] = count // 2
        if count % 2:  # of every two odd particles, one is kept
            keep = carry > 0 if carry else below(box.stream, 2) == 1
            carry = 0 if carry else 1 - 2 * keep
            kept[ensemble] += keep
        for row in range(first, first + count):
            if row < first + kept[ensemble]:
                other = row + below(box.stream, first + count - row)
                box.volumes[row], box.volumes[other] = box.volumes[other], box.volumes[row]
                for column in range(box.extras.shape[1]):
                    extras = box.extras[:, column]
                    extras[row], extras[other] = extras[other], extras[row]
                chosen += box.volumes[row]
            total += box.volumes[row]
    return chosen / total
