"""Run one system with a seed, or its replicates wherever the workers are."""

import threading
from collections.abc import Sequence
from typing import Any

from pyomo_acp.pemc.driver import Driver, Settings
from pyomo_acp.pemc.results import Run
from pyomo_acp.pemc.system import System
from pyomo_acp.pemc.weighted import WeightedDriver
from pyomo_acp.runtime.workers.pool import Workers


class Runner:
    def __init__(self, system: System, settings: Settings) -> None:
        self._system, self._settings = system, settings
        self._cancelled = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self._system, self._settings)

    def __call__(self, seed: int) -> Run:
        driver = WeightedDriver if self._settings.method == "weighted" else Driver
        return driver(self._system, self._settings, seed, self._cancelled).run()

    def run_all(self, seeds: Sequence[int], workers: Workers) -> tuple[Run, ...]:
        runs = []
        try:
            for future in [workers.submit(self, seed, name="pemc.replicate") for seed in seeds]:
                reply = future.result()
                if reply.error is not None:
                    if reply.error.__traceback__ is None:
                        reply.error.add_note(f"On the worker:\n{reply.traceback}")
                    raise reply.error
                runs.append(reply.value)
        finally:
            self._cancelled.set()  # after an error or Ctrl-C, the other threads stop too
        return tuple(runs)
