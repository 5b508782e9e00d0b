import random

import pytest
from long_run_models import RUNS, course, solve

from pyomo_acp.engine import chains
from pyomo_acp.runtime.checkpoint import archive, checkpoint


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumed_from_any_save_ends_the_same(name, monkeypatch, tmp_path):
    (solver, build, options), path, saves = RUNS[name], tmp_path / "run.acp", []
    monkeypatch.setattr(chains, "_SPAN", 2e7)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint._Pace, "is_due", lambda pace, seconds=0.0: True)
        patch.setattr(archive, "write", lambda path, contents: saves.append(contents))
        whole = solve(solver, build(), checkpoint=path, **options)
    chance = random.Random(name)
    for share in (chance.uniform(0.1, 0.5), chance.uniform(0.5, 0.95), 1.0):
        archive.write(path, saves[round(share * (len(saves) - 1))])
        assert course(solve(solver, build(), checkpoint=path, **options)) == course(whole), share
