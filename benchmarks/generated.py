"""The peer that needs a compiler: CasADi's generated C, built by gcc. Also the timing that the speed scripts share."""

import ctypes
import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import casadi as ca
import numpy as np

from pyomo_acp.expression.symbolic import to_casadi
from pyomo_acp.expression.tape import Tape
from pyomo_acp.runtime.budget import Budget

NAME = "CasADi's generated C, `gcc -O3 -march=native`"
SKIPPED = "skipped: gcc is not installed"
_TURN = 5


def build(tape: Tape, driver: str, sizes: Mapping[str, int]) -> Callable[..., None] | None:
    """The function ``run`` of the driver, which takes arrays. None without gcc.

    The driver calls the tape as ``evaluate(inputs, outputs)``. Both are in one file, so that gcc can inline the call.
    """
    if not shutil.which("gcc"):
        return None
    inputs, generator = ca.SX.sym("x", tape.n_inputs), ca.CodeGenerator("model")
    generator.add(ca.Function("model", [inputs], [ca.densify(to_casadi(tape, inputs, Budget()))]))
    evaluate = "static inline void evaluate(const double *x, double *y) { casadi_f0(&x, &y, 0, 0, 0); }"
    sizes = {"INPUTS": tape.n_inputs, "OUTPUTS": len(tape.outputs), **sizes}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, library = Path(folder, "model.c"), Path(folder, "model.so")
        source.write_text("\n".join([generator.dump(), evaluate, driver]))
        flags = ["-O3", "-march=native", "-shared", "-fPIC", *(f"-D{name}={size}" for name, size in sizes.items())]
        subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(str(library)).run

    def call(*arrays: np.ndarray) -> None:
        run(*(array.ctypes for array in arrays))

    return call


def best_seconds(works: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The best of several runs, which leaves out compiling.

    They take turns, so that all meet the same disturbances. A turn is several runs, so that the caches are warm.
    """
    best = dict.fromkeys(works, math.inf)
    for _ in range(math.ceil(repeats / _TURN)):
        for name, work in [item for item in works.items() for _ in range(_TURN)]:
            began = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - began)
    return best
