"""What pyomo-cvp has noted on a model. That is private block data, so anything unexpected counts as nothing."""

from collections.abc import Iterator
from typing import Any

from pyomo_acp.read.dynamic.timing import Key, Timing


def _notes(model: Any, kind: str) -> Iterator[tuple[Any, Any]]:
    for block in model.block_data_objects(active=True):
        notes = (getattr(block, "_private_data", None) or {}).get("pyomo_cvp", {}).get(kind)
        if notes:
            yield block, notes


def declared_profiles(timing: Timing) -> dict[Key, Any]:
    """The profiles that pyomo-cvp has declared and not yet applied, by control."""
    return {
        timing.locate(member).key: note["profile"]
        for _, notes in _notes(timing.time.model(), "profiles")
        for note in notes
        if isinstance(note, dict) and note.keys() >= {"var", "profile"} and note.get("wrt") is timing.time
        for member in note["var"].values()
    }


def applied_profiles(timing: Timing) -> Iterator[tuple[str, dict[float, list[tuple[Any, float]]]]]:
    """Yield each control that pyomo-cvp has replaced: its profile, and by time its variables and their weights."""
    for block, notes in _notes(timing.time.model(), "info"):
        for name, note in notes.items():
            variable, place, pairs = block.component(name), note.get("pos"), note.get("pairs")
            if variable is None or place is None or pairs is None or list(pairs) != list(timing.time):
                continue
            courses: dict[tuple[Any, ...], dict[float, Any]] = {}
            for index, member in variable.items():
                index = index if isinstance(index, tuple) else (index,)
                courses.setdefault(index[:place] + index[place + 1 :], {})[index[place]] = member
            for members in courses.values():
                weights = {time: [(members[node], weight) for node, weight in terms] for time, terms in pairs.items()}
                yield note.get("mode"), weights
