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

_IMPROVEMENT = re.compile(r"^ *\d+ +\d+\.\d+ +(\S+e[-+]\d+) +(\S+e[-+]\d+)  ", re.MULTILINE)


def latest(log: str) -> str:
    """The best point so far, from the text of a solver's log."""
    found = _IMPROVEMENT.findall(log)
    return "objective {:.8g}, violation {:.1e}".format(*map(float, found[-1])) if found else "starting"


@contextlib.contextmanager
def progress_bar(solver: str, time_limit: float, is_wanted: bool) -> Iterator[Path | None]:
    """Show a bar during a solve. Yields the logfile that the solve must write, since the bar follows it."""
    if not (is_wanted and sys.stderr.isatty()):
        yield None
        return
    total = time_limit if math.isfinite(time_limit) else None
    layout = "{desc} {n:.1f} s{postfix}" if total is None else "{desc} |{bar:20}| {n:.1f}/{total:g} s{postfix}"
    start, done = time.monotonic(), threading.Event()
    with tempfile.TemporaryDirectory() as folder, tqdm(desc=solver, total=total, leave=False, bar_format=layout) as bar:
        log = Path(folder, "log")
        log.touch()

        def follow() -> None:
            while not done.wait(0.2):
                bar.n = min(time.monotonic() - start, time_limit)
                bar.set_postfix_str(latest(log.read_text(encoding="utf-8", errors="replace")))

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
