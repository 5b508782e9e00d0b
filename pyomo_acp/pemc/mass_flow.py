"""Move parcels through a frozen population, by the mass flow process (Babovsky, 1999).

A parcel that meets a partner keeps its mass, and its particles grow by the partner's volume. The partner stays as it
is: its own parcels make the matching jumps. So volume is conserved whatever the weights are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.pemc.chance import GOLDEN_STEP, below, bits, fraction, uniform
from pyomo_acp.pemc.events import unsigned
from pyomo_acp.pemc.grid import Grid, allocate
from pyomo_acp.pemc.parcels import ENSEMBLE, Parcels, copy_parcel, take_census, totals
from pyomo_acp.pemc.state import AGGREGATE, BREAK, Rules
from pyomo_acp.runtime.jit import helper, kernel, routine

DONE, OFF_GRID, NO_ROOM, TOO_MANY_EVENTS = range(4)
TALLY = np.dtype([("fired", np.int64), ("per_volume", np.float64)])
# A way for a parcel to jump. Partners are bundled up to the share ``bundle`` of its volume.
_CHANNEL = np.dtype([("mechanism", np.int64), ("partners", np.int64), ("bundle", np.float64)])
_SILVER_STEP = np.uint64(0x6A09E667F3BCC909)  # the square root of 2, less 1


class Field(NamedTuple):
    """The rates at which a parcel jumps, among given partners."""

    census: np.ndarray  # of the partners
    channels: np.ndarray
    bounds: np.ndarray  # the first channel of each kind, and the end
    sums: np.ndarray  # [channel, cell]: running sums of the rates. A kind's first channel is a row of zeros
    inverses: np.ndarray  # of the grid's sizes
    paces: np.ndarray  # by cell: the rate of changes that are comparable to the particle's volume


def empty_field(grid: Grid, rules: Rules, kinds: int) -> Field:
    cells = len(grid.sizes)
    sides = sum(1 + int(record["source"] != record["partner"]) for record in rules.mechanisms[: len(rules.kernels)])
    channels = sides * cells + len(rules.mechanisms) + kinds
    census, bounds = np.zeros(kinds * cells, ENSEMBLE), np.zeros(kinds + 1, np.int64)
    sums = np.empty((channels, cells))
    return Field(census, np.empty(channels, _CHANNEL), bounds, sums, 1 / grid.sizes, np.empty(cells))


@routine
def _add_partners(field: Field, listed: int, rates: np.ndarray, number: float, size: float, bundle: float) -> None:
    before, sums, inverses, paces = field.sums[listed - 1], field.sums[listed], field.inverses, field.paces
    single, full = (size / bundle, size) if bundle else (math.inf, math.inf)  # a change of kind counts in full
    for cell in range(len(sums)):  # two loops, since one would not be vectorised
        sums[cell] = before[cell] + number * rates[cell] * min(single * inverses[cell], 1.0)
    for cell in range(len(paces)):
        paces[cell] += number * rates[cell] * min(full * inverses[cell], 1.0)


@helper
def _list_channels(grid: Grid, rules: Rules, field: Field, kind: int, bundle: float) -> None:
    cells, listed = len(grid.sizes), field.bounds[kind]
    for cell in range(cells):
        field.sums[listed, cell] = field.paces[cell] = 0.0
    for index in range(len(rules.mechanisms)):
        mechanism = rules.mechanisms[index]
        if mechanism.action == BREAK and kind == mechanism.source:
            listed += 1
            field.channels[listed].mechanism = index
            _add_partners(field, listed, rules.breakage[index], 1.0, 1.0, 0.0)
        elif mechanism.action == AGGREGATE and (kind == mechanism.source or kind == mechanism.partner):
            other = mechanism.source + mechanism.partner - kind
            tables = rules.kernels if kind == mechanism.source else rules.kernels_by_source
            for cell in range(cells):
                number = field.census[other * cells + cell].number
                if number > 0:
                    listed += 1
                    channel = field.channels[listed]
                    channel.mechanism, channel.partners = index, other * cells + cell
                    channel.bundle = bundle if mechanism.target == kind else 0.0
                    _add_partners(field, listed, tables[index, cell], number, grid.sizes[cell], channel.bundle)
    field.bounds[kind + 1] = listed + 1


@kernel
def freeze(grid: Grid, rules: Rules, partners: np.ndarray, peaks: np.ndarray, bundle: float, field: Field) -> float:
    """Tabulate the rates among ``partners``, and return how fast the fastest kind changes, by number or volume."""
    cells = len(grid.sizes)
    take_census(grid, partners, field.census)
    fastest = 0.0
    for kind in range(len(peaks)):
        _list_channels(grid, rules, field, kind, bundle)
        ensembles = field.census[kind * cells : (kind + 1) * cells]
        number, mass = totals(ensembles)
        if not mass > 0:
            continue
        by_number = by_volume = 0.0
        for cell in range(cells):
            if ensembles[cell].count:
                growth = rules.growth[kind, cell].rate * field.inverses[cell] if len(rules.growth) else 0.0
                by_number += ensembles[cell].number / number * field.paces[cell]
                by_volume += ensembles[cell].mass / mass * (field.paces[cell] + growth)
        # The error of a step goes with its cube, and with what is left of the kind.
        fastest = max(fastest, max(by_number, by_volume) * min(mass / peaks[kind], 1.0) ** (1 / 3))
    return fastest


@helper
def _pick_partner(partners: Parcels, entry: Any, least: float, stream: np.ndarray) -> Any:
    """A particle of the ensemble. Its parcels have equal masses, so the smaller particles are the more numerous."""
    while True:
        row = unsigned(entry.first + below(stream, entry.count))
        if uniform(stream) * partners.rows[row].volume <= least:
            return row


@helper
def _merge(
    grid: Grid, rules: Rules, field: Field, channel: Any, partners: Parcels, work: Parcels, row: Any, stream: np.ndarray
) -> float:
    """Add a bundle of partners to each particle of a parcel. Returns the fall in concentration."""
    parcel, mechanism = work.rows[row], rules.mechanisms[unsigned(channel.mechanism)]
    cell = channel.partners - (mechanism.source + mechanism.partner - parcel.kind) * len(grid.sizes)
    partner = _pick_partner(partners, field.census[unsigned(channel.partners)], grid.sizes[unsigned(cell - 1)], stream)
    many = max(channel.bundle * grid.sizes[unsigned(parcel.cell - grid.offset)] * field.inverses[unsigned(cell)], 1.0)
    for column in range(rules.nuclei.shape[1]):
        work.extras[row, column] += many * partners.extras[partner, column]
    gain, before = many * partners.rows[partner].volume, parcel.volume
    parcel.volume += gain
    parcel.kind = mechanism.target
    return parcel.mass * gain / (before * parcel.volume)


@helper
def _total_rate(grid: Grid, field: Field, parcel: Any) -> float:
    return field.sums[unsigned(field.bounds[unsigned(parcel.kind + 1)] - 1), unsigned(parcel.cell - grid.offset)]


@helper
def _pick_channels(grid: Grid, field: Field, rows: np.ndarray, queue: np.ndarray, word: Any, picks: np.ndarray) -> None:
    """Search the running sums, ahead of the jumps, so that the waits for memory overlap."""
    for turn in range(len(queue)):
        parcel = rows[unsigned(queue[turn])]
        word += GOLDEN_STEP
        level, cell = fraction(word) * _total_rate(grid, field, parcel), unsigned(parcel.cell - grid.offset)
        low = field.bounds[unsigned(parcel.kind)]
        span = field.bounds[unsigned(parcel.kind + 1)] - 1 - low
        while span > 1:
            half = span >> 1
            # The sign bit, where a comparison would become a branch to mispredict.
            low += half & ~(np.float64(level - field.sums[unsigned(low + half), cell]).view(np.int64) >> 63)
            span -= half
        picks[turn] = low + 1


@helper
def _settle(grid: Grid, parcel: Any, stream: np.ndarray) -> bool:
    """Give a parcel its cell, and say whether that has rates."""
    cell = allocate(grid, parcel.volume, stream)
    parcel.cell = cell + grid.offset
    return grid.sizes[1] <= parcel.volume and cell < len(grid.sizes) - 1


@kernel
def move(
    grid: Grid,
    rules: Rules,
    field: Field,
    partners: Parcels,
    start: Parcels,
    duration: float,
    allowed: int,
    stream: np.ndarray,
    tallies: np.ndarray,
    queues: np.ndarray,
    work: Parcels,
) -> tuple[int, int]:
    """Let copies of ``start`` jump for ``duration``, in ``work``. Returns how it ended, and the number of parcels.

    In each round, every parcel makes one jump. Their waits and partners come from evenly spread sequences with a
    random shift: each is right by itself, and much of the noise cancels between neighbours.
    """
    count = waiting = len(start.rows)
    queue, picks = queues[0], queues[1]
    for each in range(count):
        copy_parcel(start, unsigned(each), work, unsigned(each))
        queue[each] = each
    while waiting:
        wait_word, jumping = bits(stream), 0
        for turn in range(waiting):
            parcel = work.rows[unsigned(queue[unsigned(turn)])]
            rate = _total_rate(grid, field, parcel)
            wait_word += _SILVER_STEP
            parcel.elapsed -= math.log(1.0 - fraction(wait_word)) / rate if rate else -math.inf
            queue[unsigned(jumping)] = queue[unsigned(turn)]
            jumping += parcel.elapsed < duration
        allowed -= jumping
        if allowed < 0:
            return TOO_MANY_EVENTS, count
        waiting = jumping
        _pick_channels(grid, field, work.rows, queue[:jumping], bits(stream), picks)
        for turn in range(jumping):
            row, channel = unsigned(queue[unsigned(turn)]), field.channels[unsigned(picks[unsigned(turn)])]
            parcel = work.rows[row]
            index = unsigned(channel.mechanism)
            tallies[index].fired += 1
            if rules.mechanisms[index].action == AGGREGATE:
                tallies[index].per_volume += _merge(grid, rules, field, channel, partners, work, row, stream)
                if not _settle(grid, parcel, stream):
                    return OFF_GRID, count
                continue
            shares = rules.fractions[index, below(stream, rules.fractions.shape[1])]
            if count + len(shares) > len(work.rows):
                return NO_ROOM, count
            tallies[index].per_volume += parcel.mass / parcel.volume
            for fragment in range(len(shares) - 1, -1, -1):  # the first, and largest, takes the parent's row
                share, place = shares[fragment], row
                if not share > 0:
                    continue
                if fragment:
                    place, queue[waiting] = unsigned(count), count
                    copy_parcel(work, row, work, place)
                    count, waiting = count + 1, waiting + 1
                work.rows[place].volume *= share
                work.rows[place].mass *= share
                for column in range(rules.nuclei.shape[1]):
                    work.extras[place, column] *= share
                if not _settle(grid, work.rows[place], stream):
                    return OFF_GRID, count
    return DONE, count
