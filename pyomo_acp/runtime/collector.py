"""Keep Python's garbage collector out of the long set-up loops."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause the collector for loops that make many objects and no cycles: it would go through the whole model.

    Unlike Pyomo's ``PauseGC``, this can be used from several threads: whoever turns the collector off turns it on.
    """
    was_enabled = gc.isenabled()
    if was_enabled:
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
