"""Open a checkpoint: start a new one, or make sure that the one which exists belongs to this run."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_acp.errors import CheckpointError
from pyomo_acp.interface.identity import Identity, identify
from pyomo_acp.interface.repeat import repeat_calls
from pyomo_acp.interface.settings import Settings
from pyomo_acp.problem.uncertainty import Uncertainty
from pyomo_acp.read.reading import Reading
from pyomo_acp.runtime.black_box import Opaque
from pyomo_acp.runtime.budget import Budget
from pyomo_acp.runtime.checkpoint import archive
from pyomo_acp.runtime.checkpoint.archive import WAY_OUT, Archive
from pyomo_acp.runtime.checkpoint.checkpoint import Checkpoint, Findings, release
from pyomo_acp.runtime.checkpoint.tables import read_entries
from pyomo_acp.runtime.journal import Entry, Journal, Question


class Opened(NamedTuple):
    checkpoint: Checkpoint
    seed: int
    chains: int | None
    notes: list[str]


def _refusal(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(f"Checkpoint '{path}' {reason}. {WAY_OUT}")


def _require_the_same_run(path: Path, stored: Archive, fresh: Archive, identity: Identity, settings: Settings) -> None:
    old, new = stored.header, fresh.header
    earlier = Identity(old["variables"], stored.arrays["model"], old["digest"])
    changed = [name for name in old["options"] | new["options"] if old["options"].get(name) != new["options"].get(name)]
    if old["solver"] != new["solver"]:
        raise _refusal(path, f"is from a run of solver '{old['solver']}', not '{new['solver']}'")
    difference = identity.differs_from(earlier, old["release"] == release())
    if difference and not {"stages", "profile"} & set(changed):
        raise _refusal(path, f"is from another model: {difference}")
    for name in changed:
        was, now = (repr(each["options"][name]) if name in each["options"] else "the default" for each in (old, new))
        raise _refusal(path, f"is from a run in which option '{name}' was {was}, and now it is {now}")
    for name in ("seed", "chains"):
        if name in settings.given and old[name] != settings.given[name]:
            raise _refusal(path, f"is from a run with {name}={old[name]}. Give that, or leave the option out")


def _usable_entries(stored: Archive, sources: list[Opaque]) -> dict[Question, Entry]:
    """A black box that never worked has probably been mended, so its failures are forgotten."""
    entries = read_entries(sources, stored.arrays, stored.header["tracebacks"])
    working = {question.source for question, entry in entries.items() if not entry.has_failed}
    return {question: entry for question, entry in entries.items() if question.source in working}


def open_checkpoint(
    solver: str,
    settings: Settings,
    chains: int | None,
    reading: Reading,
    uncertainty: Uncertainty | None,
    budget: Budget,
) -> Opened:
    """``chains`` is for a new run. Nothing is written to a file that is refused."""
    assert settings.options.checkpoint is not None
    path, identity = Path(settings.options.checkpoint).expanduser().resolve(), identify(reading, uncertainty)
    sources = [
        each for each in dict.fromkeys(call.source for call in reading.problem.calls) if isinstance(each, Opaque)
    ]
    header: dict[str, Any] = {
        "solver": solver,
        "seed": settings.options.seed,
        "chains": chains,
        "options": json.loads(json.dumps(settings.steering)),
        "variables": identity.variables,
        "digest": identity.digest,
    }
    fresh, stored, notes = Archive(header, {"model": identity.marks}, None), archive.read(path), list[str]()
    if stored is None:
        checkpoint = Checkpoint(path, fresh, budget, Journal(sources, {}))
    else:
        try:
            _require_the_same_run(path, stored, fresh, identity, settings)
            checkpoint = _resumed(path, stored, fresh, Journal(sources, _usable_entries(stored, sources)), budget)
        except (KeyError, IndexError) as error:
            raise archive.damaged(path, f"it lacks {error}") from None
        notes.append(f"Resumed from checkpoint '{path}' after {checkpoint.earlier_evaluations} evaluations.")
        notes += repeat_calls(checkpoint, reading.problem, settings.options)
    return Opened(checkpoint, header["seed"], header["chains"], notes)


def _resumed(path: Path, stored: Archive, fresh: Archive, journal: Journal, budget: Budget) -> Checkpoint:
    old = stored.header
    fresh.header.update(seed=old["seed"], chains=old["chains"])
    fresh.arrays.update({name: array for name, array in stored.arrays.items() if name.startswith("kept/")})
    checkpoint = Checkpoint(path, fresh, budget, journal)
    checkpoint.earlier_evaluations = len(journal.entries)
    if len(journal.entries) == sum(len(rows) for name, rows in stored.arrays.items() if name.startswith("calls/")):
        checkpoint.earlier_evaluations, checkpoint.earlier_seconds = old["evaluations"], old["seconds"]
        checkpoint.stage, checkpoint.is_foreign = old["stage"], old["release"] != release()
        checkpoint.progress = None if checkpoint.is_foreign else stored.progress
        checkpoint.findings = checkpoint.earlier = Findings.read(stored)
    return checkpoint


def begin_saving(checkpoint: Checkpoint) -> None:
    """So that a path which cannot be written is refused before any work is done."""
    archive.remove_partial_files(checkpoint.path)
    try:
        checkpoint.write()
    except OSError as error:
        raise CheckpointError(
            f"Cannot write checkpoint '{checkpoint.path}': {error.strerror}. Choose another path."
        ) from None
