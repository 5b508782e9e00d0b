"""What may be given as ``workers``."""

import contextlib
import numbers
import os
import sys
from concurrent.futures import Executor
from typing import Any

from pyomo_acp.errors import OptionError

_MOST_PROCESSES = 256  # or four to a core, if that is more
_KINDS = "workers must be a whole number from 1, a concurrent.futures.Executor or a Dask Client"


def usable_cores() -> int:
    """The number of cores, within the limits of affinity and of a container."""
    from loky import cpu_count

    return cpu_count()


def dask_client(workers: Any) -> Any:
    """The Dask client that ``workers`` is or stands for, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client
    from distributed.cfexecutor import ClientExecutor

    if isinstance(workers, ClientExecutor):
        return workers._client
    return workers if isinstance(workers, Client) else None


def executor_size(executor: Executor) -> int:
    """An executor's number of workers. The interface does not tell, but the common executors do."""
    for name in ("_max_workers", "max_workers", "num_workers"):
        size = getattr(executor, name, None)
        if isinstance(size, int) and size > 0:
            return size
    return usable_cores()


def _count(value: Any) -> int:
    number = value
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            number = float(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number < 1 or number % 1 != 0:
        raise OptionError(f"{_KINDS}, not {value!r}. This computer has {os.cpu_count()} cores.")
    count = int(float(number))
    if count > (most := max(_MOST_PROCESSES, 4 * (os.cpu_count() or 1))):
        raise OptionError(
            f"workers={count} would start that many processes on {os.cpu_count()} cores. "
            f"Ask for at most {most}, or pass a Dask Client to use more computers."
        )
    return count


def _is_shut(executor: Any) -> bool:
    flags = getattr(executor, "_flags", None)  # loky's
    states = [getattr(executor, name, None) for name in ("_shutdown", "_shutdown_thread", "_broken")]
    states += [getattr(flags, name, None) for name in ("shutdown", "broken")]
    return any(state and not callable(state) for state in states)


def checked_workers(value: Any) -> Any:
    """Check the option ``workers``. Returns a count as an ``int``, or the executor or client itself."""
    if isinstance(value, Executor) and _is_shut(value):
        raise OptionError(
            "The executor given as workers is shut down or broken. Make a new one, and solve inside its with."
        )
    if (client := dask_client(value)) is not None:
        if client.status in ("closing", "closed"):
            raise OptionError("The Dask client given as workers is closed. Make a new one, and solve inside its with.")
        if client.asynchronous:
            raise OptionError("The Dask client given as workers is asynchronous. Make one without asynchronous=True.")
        return value
    if isinstance(value, Executor):
        return value
    if isinstance(value, type):
        raise OptionError(f"{_KINDS}, not the class {value.__name__}. Pass an instance: {value.__name__}(...).")
    if hasattr(value, "scheduler_address") or (isinstance(value, str) and "://" in value):
        raise OptionError(f"{_KINDS}, not a cluster or its address. Pass distributed.Client(cluster).")
    if hasattr(value, "apply_async"):
        raise OptionError(f"{_KINDS}, not a multiprocessing pool. Pass its number of processes.")
    return _count(value)
