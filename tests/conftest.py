import os
import subprocess
import sys

import pytest

os.environ["PYOMO_ACP_QUIET"] = "1"  # whichever test is the first to need a kernel would print the notice


@pytest.fixture
def solve():
    """Solve with a fixed seed and a short stop rule."""
    import pyomo.environ as pyo

    import pyomo_acp  # noqa: F401

    def run(model, solver="lares", options=None, **keywords):
        options = {"seed": 1, "patience": 0.1, **(options or {})}
        return pyo.SolverFactory(solver).solve(model, options=options, **keywords)

    return run


@pytest.fixture
def python(tmp_path):
    """Run a new Python outside the checkout, and give what it printed."""

    def run(*arguments, **keywords):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True, **keywords
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    # Each death costs a second, and a LocalCluster would retire a worker that is down again 15 s after one.
    settings = {"distributed.scheduler.allowed-failures": 1, "distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
