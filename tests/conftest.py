import subprocess
import sys

import pytest


@pytest.fixture
def solve():
    """Solve with a fixed seed and a short stall rule."""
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
