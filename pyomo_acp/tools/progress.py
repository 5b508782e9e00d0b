"""A live bar for one solve, on a terminal only."""

import contextlib
import logging
import math
import re
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from pyomo_acp.problem.gap import gap_between
from pyomo_acp.problem.options import Options

_IMPROVEMENT = re.compile(r"^ *\d+ +\d+\.\d+ +(\S+e[-+]\d+) +(\S+e[-+]\d+)  ", re.MULTILINE)
_BOUND = re.compile(r"^ *(?:proved )?bound[ .:]* (-?\d+(?:\.\d+)?(?:e[-+]\d+)?)", re.MULTILINE | re.IGNORECASE)


def latest(log: str, feas_tol: float = Options.feas_tol) -> str:
    """The best point and the bound so far, from the text of a solver's log."""
    steps, bounds = _IMPROVEMENT.findall(log), _BOUND.findall(log)
    objective, violation = map(float, steps[-1]) if steps else (math.nan, math.inf)
    parts = [f"objective {objective:.8g}", f"violation {violation:.1e}"] if steps else []
    if bounds:
        parts.append(f"bound {float(bounds[-1]):.8g}")
        parts += [f"gap {gap_between(objective, float(bounds[-1])):.2%}"] if violation <= feas_tol else []
    return ", ".join(parts) or "starting"


@contextlib.contextmanager
def progress_bar(solver: str, options: Options, is_wanted: bool) -> Iterator[Path | None]:
    """Show a bar during a solve. Yields the logfile that the solve must write, since the bar follows it."""
    if not (is_wanted and sys.stderr.isatty()):
        yield None
        return
    time_limit = options.time_limit
    total = time_limit if math.isfinite(time_limit) else None
    layout = "{desc} {n:.1f} s{postfix}" if total is None else "{desc} |{bar:20}| {n:.1f}/{total:g} s{postfix}"
    start, done = time.monotonic(), threading.Event()
    with tempfile.TemporaryDirectory() as folder, tqdm(desc=solver, total=total, leave=False, bar_format=layout) as bar:
        log = Path(folder, "log")
        log.touch()

        def follow() -> None:
            while not done.wait(0.2):
                bar.n = min(time.monotonic() - start, time_limit)
                bar.set_postfix_str(latest(log.read_text(encoding="utf-8", errors="replace"), options.feas_tol))

        def make_room(record: logging.LogRecord) -> bool:
            bar.clear()
            return True

        thread, logger = threading.Thread(target=follow, daemon=True), logging.getLogger("pyomo.acp")
        logger.addFilter(make_room)
        thread.start()
        try:
            yield log
        finally:
            done.set()
            thread.join()
            logger.removeFilter(make_room)
