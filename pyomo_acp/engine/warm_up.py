"""Compile the kernels of a search ahead of it, in a process of its own: see ``runtime/first_use.py``.

A tiny problem, run as plain Python, shows which kernels are called and with what types.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_acp.engine.presets import PRESETS, Preset
from pyomo_acp.engine.solve import context_for
from pyomo_acp.expression.operations import Op
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.heuristics.multistart import Multistart
from pyomo_acp.methods import loop
from pyomo_acp.presolve.scaling import scale
from pyomo_acp.problem.problem import Multipliers, Problem
from pyomo_acp.runtime import jit
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.dispatch import Dispatcher
from pyomo_acp.runtime.first_use import Claims
from pyomo_acp.subsolvers.local_solver import CAUTIOUS
from pyomo_acp.subsolvers.nlp import barrier
from pyomo_acp.subsolvers.nlp.optimality import ACCURACY, is_stationary

Call = tuple[Any, tuple[Any, ...]]


class _Reached(Exception):
    """A kernel was called that is too long to run as plain Python."""


def _tiny_problem() -> Problem:
    build = TapeBuilder()
    inputs = [build.input(), build.input()]
    tape = build.finish(inputs, [build.apply(Op.ADD, *inputs), build.apply(Op.MUL, *inputs)])
    zeros, ones, nowhere = np.zeros(2), np.ones(2), np.zeros(2, dtype=bool)
    return Problem(tape, zeros, 3 * ones, nowhere, np.ones(1), np.full(1, np.inf), ones, np.arange(2), nowhere)


def calls_of(preset: Preset) -> list[Call]:
    """The calls that a search makes, in the order in which to compile them: the longest, then the last needed."""
    long: list[Call] = []
    short: list[Call] = []

    def note(kernel: Any, arguments: tuple[Any, ...]) -> None:
        is_long = kernel in (barrier.minimise, loop.search)
        (long if is_long else short).append((kernel, arguments))
        if is_long:
            raise _Reached

    with jit.rehearsing(note):
        context = context_for(scale(_tiny_problem(), preset.options.feas_tol), preset, Dispatcher(Budget()))
        start, region = context.kind.evaluate_start(), context.kind.region_at(context.kind.start)
        steps: list[Callable[[], object]] = [each.step for each in reversed(Multistart.instances(context))]
        if preset.options.polish:
            steps.insert(0, functools.partial(context.kind.local.screen, start.point, region, CAUTIOUS))
        for step in steps:
            with contextlib.suppress(_Reached):
                step()
        if preset.options.polish:
            is_stationary(context.problem, start, Multipliers(np.zeros(1), np.zeros(2)), region, ACCURACY)
            context.propagator.narrow(region.lower, region.upper)
    return long + short[::-1]


def main(folder: str, *wanted: str) -> None:
    """``wanted`` holds the names of the methods, and "polish" if there will be local solves."""
    methods: Sequence[Any] = [modes for modes in PRESETS["acp"].methods if modes.plain.name in wanted]
    claims, compiler = Claims(Path(folder)), jit.compiler()
    for kernel, arguments in calls_of(Preset(methods=tuple(methods)).with_options(polish="polish" in wanted)):
        signature = tuple(map(compiler.numba.typeof, arguments))
        key = compiler.key_of(kernel, signature)
        if claims.folder.is_dir() and claims.take(key):
            kernel.entry.compile(signature)
            claims.release(key)


if __name__ == "__main__":
    main(*sys.argv[1:])
