"""Many explicit simulations at once, one in each SIMD lane.

Each lane has its own time and step, and takes the next point when it is done. The arithmetic is that of
``integrators.integrate`` in the same order, so a point gets the same bits here as there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.evaluator import Program, execute, execute_lanes, pack_of
from pyomo_acp.expression.lanes import LANES, greatest, if_at_most, least, load, packs, power, root, size, spread, store
from pyomo_acp.runtime.jit import helper, kernel, routine, signed
from pyomo_acp.subsolvers.simulation import integrators as single
from pyomo_acp.subsolvers.simulation.integrators import DONE, EXPLICIT, EXPLICIT_ERROR, EXPLICIT_TIMES, FAILED

_IDLE, _OPENING, _STEPPING = range(3)
_TIME, _END, _LONGEST, _PROPOSAL, _STEP, _ERROR = map(signed, range(6))  # each literal would compile its own helpers
_RUN = np.dtype(
    [(name, np.int64) for name in ("phase", "point", "timeline", "interval", "steps")]
    + [(name, float) for name in ("start", "span", "last_step")]
)


class Task(NamedTuple):
    """The points to simulate, their timelines, and the integrator's settings."""

    values: np.ndarray  # by point
    timeline: np.ndarray  # by point, its row in the next three
    edges: np.ndarray
    inputs: np.ndarray
    reading_edges: np.ndarray
    reading_quantities: np.ndarray  # among those that the program gives
    initial: np.ndarray
    floor: np.ndarray
    tolerance: float
    least_steps: float
    most_steps: int
    slack: float


class Answers(NamedTuple):
    """What the simulations give, by point."""

    results: np.ndarray
    outcomes: np.ndarray
    steps: np.ndarray


class Workspace(NamedTuple):
    """The state of the simulation in each lane."""

    runs: np.ndarray  # by lane, as are the next two
    record: np.ndarray
    paths: np.ndarray  # each one's peak, and its levels at the last two steps
    control: np.ndarray  # packs, as are the next two
    unknowns: np.ndarray
    stages: np.ndarray  # the first is the rate at the unknowns


def workspace(n_states: int, n_edges: int, n_quantities: int, n_paths: int) -> Workspace:
    by_lane = np.zeros(LANES, _RUN), np.zeros((LANES, n_edges, n_quantities)), np.zeros((LANES, n_paths, 3))
    return Workspace(*by_lane, packs(6), packs(n_states), packs(7 * n_states))


@routine
def _execute_lane_by_lane(program: Program, n_inputs: int) -> None:
    for lane in range(LANES):
        for k in range(n_inputs):
            program.nodes[k] = program.lanes[k * LANES + lane]
        execute(program)
        for node in program.outputs:
            program.lanes[signed(node) * LANES + lane] = program.nodes[node]


@helper
def _execute(program: Program, task: Task) -> None:
    if program.lanes_address:
        execute_lanes(program)
    else:
        _execute_lane_by_lane(program, 1 + len(task.floor) + task.inputs.shape[2])


@helper
def _at(k: int, lane: int) -> Any:
    return np.uint64(k * LANES + lane)


@helper
def _output(program: Program, k: int, lane: int) -> float:
    return program.lanes[np.uint64(pack_of(program, k) + lane)]


@helper
def _step(program: Program, task: Task, work: Workspace) -> None:
    """A step in every lane. Where its error is small enough, the time, the unknowns and their rates move on."""
    lanes, stages, control, n = program.lanes, work.stages, work.control, len(task.floor)
    time, end, proposal = load(control, _TIME), load(control, _END), load(control, _PROPOSAL)
    step, left = least(proposal, load(control, _LONGEST)), end - time
    reach = single.STRETCH * step
    step = if_at_most(left, reach, left, step)
    for stage in range(1, 7):
        store(lanes, 0, time + EXPLICIT_TIMES[stage] * step)
        for i in range(n):
            change = spread(0.0)
            for earlier in range(stage):
                change += EXPLICIT[stage, earlier] * load(stages, 7 * i + earlier)
            store(lanes, 1 + i, load(work.unknowns, i) + step * change)
        _execute(program, task)
        for i in range(n):
            store(stages, 7 * i + stage, load(lanes, program.outputs[i]))
    squares = spread(0.0)
    for i in range(n):
        error = spread(0.0)
        for stage in range(7):
            error += EXPLICIT_ERROR[stage] * load(stages, 7 * i + stage)
        error *= step / (task.floor[i] + greatest(size(load(work.unknowns, i)), size(load(lanes, 1 + i))))
        squares += error * error
    error = root(squares / float(n)) / task.tolerance
    growth = single.SAFETY / power(greatest(least(error, 1e9), 1e-9), 0.2)
    grown = step * least(greatest(growth, single.LEAST_GROWTH), single.MOST_GROWTH)
    store(control, _PROPOSAL, if_at_most(error, 1.0, if_at_most(left, reach, greatest(grown, proposal), grown), grown))
    store(control, _TIME, if_at_most(error, 1.0, if_at_most(left, reach, end, time + step), time))
    store(control, _STEP, step)
    store(control, _ERROR, error)
    for i in range(n):
        store(work.unknowns, i, if_at_most(error, 1.0, load(lanes, 1 + i), load(work.unknowns, i)))
        store(stages, 7 * i, if_at_most(error, 1.0, load(stages, 7 * i + 6), load(stages, 7 * i)))


@helper
def _watch_paths(program: Program, task: Task, work: Workspace, lane: int, step: float) -> None:
    paths, last_step = work.paths, work.runs[lane].last_step
    for k in range(paths.shape[1]):
        level, middle, first = _output(program, len(task.floor) + k, lane), paths[lane, k, 1], paths[lane, k, 2]
        paths[lane, k, 1], paths[lane, k, 2] = level, middle
        level = single.peak_between(first, middle, level, last_step, step)
        paths[lane, k, 0] = level if level > paths[lane, k, 0] or level != level else paths[lane, k, 0]


@helper
def _record(program: Program, task: Task, work: Workspace, lane: int) -> None:
    edge = np.uint64(work.runs[lane].interval)
    for k in range(work.record.shape[2]):
        work.record[lane, edge, k] = _output(program, len(task.floor) + work.paths.shape[1] + k, lane)


@helper
def _open_interval(program: Program, task: Task, work: Workspace, lane: int) -> None:
    run = work.runs[lane]
    point, timeline, interval = np.uint64(run.point), np.uint64(run.timeline), np.uint64(run.interval)
    for k in range(task.inputs.shape[2]):
        place = np.uint64(task.inputs[timeline, interval, k])
        program.lanes[_at(1 + len(task.floor) + k, lane)] = task.values[point, place]
    time = task.values[point, np.uint64(task.edges[timeline, interval])]
    end = task.values[point, np.uint64(task.edges[timeline, interval + np.uint64(1)])]
    longest = min(run.span / task.least_steps, single.LONGEST_WATCHED * (end - time)) if task.least_steps else run.span
    work.control[_at(_TIME, lane)], work.control[_at(_END, lane)] = time, end
    work.control[_at(_LONGEST, lane)], run.last_step, run.phase = longest, 0.0, _OPENING


@routine
def _begin(task: Task, work: Workspace, lane: int, point: int) -> None:
    run = work.runs[lane]
    run.point, run.timeline, run.interval, run.steps = point, task.timeline[point], 0, 0
    run.start = task.values[point, task.edges[run.timeline, 0]]
    run.span = task.values[point, task.edges[run.timeline, -1]] - run.start
    work.control[_at(_PROPOSAL, lane)] = single.FIRST_STEP * run.span
    for i in range(len(task.floor)):
        work.unknowns[_at(i, lane)] = task.values[point, task.initial[i]]
    for k in range(work.paths.shape[1]):
        work.paths[lane, k, 0] = -math.inf


@routine
def _finish(task: Task, work: Workspace, answers: Answers, lane: int, outcome: int) -> None:
    """Like ``integrators.gather``."""
    run, n_readings = work.runs[lane], len(task.reading_quantities)
    failure = 0.0 * work.unknowns[lane] if outcome == DONE else math.nan
    for k in range(n_readings):
        edge = task.reading_edges[run.timeline, k]
        answers.results[run.point, k] = work.record[lane, edge, task.reading_quantities[k]] + failure
    for k in range(work.paths.shape[1]):
        answers.results[run.point, n_readings + k] = work.paths[lane, k, 0] - task.slack + failure
    answers.outcomes[run.point] = FAILED if outcome == DONE and math.isnan(work.unknowns[lane]) else outcome
    answers.steps[run.point], run.phase = run.steps, _IDLE


@helper
def _follow_up(program: Program, task: Task, work: Workspace, answers: Answers, lane: int) -> bool:
    """Take in a lane's fresh outputs. Returns whether it goes on to another interval."""
    run, control = work.runs[lane], work.control
    time, has_stepped = control[_at(_TIME, lane)], run.phase == _STEPPING
    if not has_stepped or control[_at(_ERROR, lane)] <= 1.0:
        step = control[_at(_STEP, lane)] if has_stepped else 0.0
        _watch_paths(program, task, work, lane, step)
        run.last_step = step if task.least_steps else 0.0
    if has_stepped:
        run.steps += 1
        has_failed = control[_at(_PROPOSAL, lane)] < 1e-15 * (time - run.start) + 1e-30 * run.span
        if has_failed or run.steps >= task.most_steps:
            _finish(task, work, answers, lane, FAILED if has_failed else single.TOO_MANY_STEPS)
            return False
    else:
        for i in range(len(task.floor)):
            work.stages[_at(7 * i, lane)] = _output(program, i, lane)
        if run.interval == 0:
            _record(program, task, work, lane)
        run.phase = _STEPPING
    if control[_at(_END, lane)] - time > 1e-14 * run.span:
        return False
    run.interval += 1
    _record(program, task, work, lane)
    if run.interval == task.inputs.shape[1]:
        _finish(task, work, answers, lane, signed(DONE))
    return run.phase != _IDLE


@kernel
def integrate(program: Program, task: Task, work: Workspace, answers: Answers) -> int:
    """Simulate every point of the task. Returns how often the rates were evaluated in all the lanes."""
    begun = passes = 0
    due = _OPENING  # the lanes in this phase have fresh outputs
    while True:
        is_busy = is_opening = False
        for lane in range(LANES):
            run = work.runs[lane]
            opens = run.phase == due and _follow_up(program, task, work, answers, lane)
            if run.phase == _IDLE and begun < len(task.values):
                _begin(task, work, lane, begun)
                begun, opens = begun + 1, True
            if opens:
                _open_interval(program, task, work, lane)
            is_busy, is_opening = is_busy | (run.phase != _IDLE), is_opening | opens
        if not is_busy:
            return passes
        if is_opening:
            store(program.lanes, 0, load(work.control, _TIME))
            for i in range(len(task.floor)):
                store(program.lanes, 1 + i, load(work.unknowns, i))
            _execute(program, task)
            due, passes = _OPENING, passes + 1
        else:
            _step(program, task, work)
            due, passes = _STEPPING, passes + 6
