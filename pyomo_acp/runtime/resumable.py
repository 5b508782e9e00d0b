"""How the parts of a run hand their state to a checkpoint, and take it back."""

from typing import Any, ClassVar


class Resumable:
    """A part of a run that a checkpoint can save. ``SAVED`` names each changing attribute that affects the run.

    Each is plain data, another ``Resumable``, or a list of those. The state is put back into an object that was
    built in the usual way, so a part that is built on first use is built then.
    """

    SAVED: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        """The saved attributes. They share memory with this object, so write them out before the run goes on."""
        state = {}
        for name in self.SAVED:
            if name in vars(self):
                value = getattr(self, name)
                state[name] = value.state() if isinstance(value, Resumable) else _states(value)
        return state

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.SAVED:
            if name in state:
                current = getattr(self, name)
                if isinstance(current, Resumable):
                    current.restore(state[name])
                elif _are_parts(current):
                    for part, saved in zip(current, state[name], strict=True):
                        part.restore(saved)
                else:
                    setattr(self, name, state[name])


def _are_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Resumable)


def _states(value: Any) -> Any:
    return [part.state() for part in value] if _are_parts(value) else value
