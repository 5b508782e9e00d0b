"""What a first solve compiles, and that doing without changes no bit."""

import copy
import itertools
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_acp.engine import warm_up
from pyomo_acp.engine.presets import PRESETS
from pyomo_acp.expression.operations import Op, fold
from pyomo_acp.runtime import jit, plain_python

VALUES = (0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 3.0, 800.0, 1e300, -1e300, 1e-310, math.inf, -math.inf, math.nan)


def flat(value):
    if isinstance(value, tuple):
        return [each for part in value for each in flat(part)]
    return [] if value is None else np.ravel(value).tolist()


@pytest.mark.parametrize("op", [op for op in Op if op > Op.CONSTANT], ids=lambda op: op.name)
def test_an_operation_gives_the_same_bits_as_plain_python(op):
    for a, b in itertools.product(VALUES, repeat=2):
        assert repr(plain_python.run(fold.twin, (int(op), a, b))) == repr(fold.entry(int(op), a, b)), (a, b)


def mixed():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), initialize=0), pyo.Var(initialize=-1)
    m.z, m.n = pyo.Var(bounds=(1e-9, 1e7)), pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    m.cost = pyo.Objective(expr=(m.y - 1) ** 2 + m.x**1.5 + pyo.exp(m.n / 3) + pyo.sin(m.y) + abs(m.z - 2))
    m.rows = pyo.ConstraintList()
    for row in (pyo.log(m.z) + m.n >= 1.5, pyo.sqrt(m.x) * m.y == 0.2, 1e-7 * m.x / m.z <= 1e-6, pyo.tanh(m.y) <= m.n):
        m.rows.add(row)
    return m


def test_every_small_kernel_of_a_solve_gives_the_same_bits_as_plain_python(solve, monkeypatch):
    checked = set()

    def both_ways(kernel, *arguments):
        twins = copy.deepcopy(arguments)
        result = kernel.entry(*arguments)
        if kernel.is_small:
            assert repr(flat((plain_python.run(kernel.twin, twins), twins))) == repr(flat((result, arguments)))
            checked.add(kernel.__name__)
        return result

    monkeypatch.setattr(jit.Kernel, "__call__", both_ways)
    solve(mixed(), "acp_ipopt")
    solve(mixed(), options={"max_evals": 300})
    assert checked >= {"_estimate", "_interpret", "linearise", "_measure", "pull_back", "_restrict", "_fix_in_order"}


SMALL = """
import sys
import pyomo.environ as pyo, pyomo_acp
from pyomo_acp.runtime import jit
jit._INSTEAD_OF_LOADING = jit._INSTEAD_OF_COMPILING = 1e9  # however busy this machine is
m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=3)
m.cost = pyo.Objective(expr=pyo.exp(m.x) - 2 * m.x)
pyo.assert_optimal_termination(pyo.SolverFactory("acp_ipopt").solve(m))
print(round(m.x.value, 5), sorted({"numba", "scipy.stats"} & set(sys.modules)))
"""


def test_a_small_local_solve_does_not_even_import_numba(python):
    assert python("-c", SMALL) == f"{math.log(2):.5f} []\n"


AHEAD = """
import sys
from pyomo_acp.engine import warm_up
from pyomo_acp.engine.presets import PRESETS
from pyomo_acp.runtime import jit
compiler = jit.compiler()
for kernel, arguments in warm_up.calls_of(PRESETS["acp"]):
    print(compiler.key_of(kernel, map(compiler.numba.typeof, arguments)))
"""


def test_the_second_core_is_given_the_kernels_that_a_search_calls(python, solve):
    ahead = set(python("-c", AHEAD).split())
    solve(mixed(), "acp")
    for kernel, count in ((warm_up.barrier.minimise, 1), (warm_up.loop.search, len(PRESETS["acp"].methods))):
        called = {jit.compiler().key_of(kernel, signature) for signature in kernel.entry.signatures}
        assert len(called & ahead) == count


WAITING = """
import sys, time
from pathlib import Path
from pyomo_acp.runtime import first_use

if len(sys.argv) > 1:
    claims = first_use.Claims(Path(sys.argv[1]))
    claims.take("long")
    Path("begun").touch()
    time.sleep(0.2)
    Path("compiled").touch()
    claims.release("long")
    time.sleep(60)
else:
    sys.stderr, first_use._has_a_second_core = sys.stdout, lambda: True
    with first_use.assisted("waiting", []):
        first_use.before_compiling("short")
        while not Path("begun").exists():
            time.sleep(0.01)
        first_use.before_compiling("long")
        print(Path("compiled").exists())
        process = first_use._State.assistant._process
    print(process.poll() is not None)
"""


def test_the_user_is_told_once_and_the_assistant_is_waited_for_and_ended(python, tmp_path):
    (tmp_path / "waiting.py").write_text(WAITING)
    notice, *facts = python(
        "waiting.py", env=os.environ | {"TMPDIR": str(tmp_path), "PYOMO_ACP_QUIET": ""}, timeout=50
    ).splitlines()
    assert ("is compiling" in notice, facts) == (True, ["True", "True"])
    assert not list(tmp_path.glob("pyomo_acp_*"))
