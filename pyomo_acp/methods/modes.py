"""A search method in its two modes."""

from typing import Any, NamedTuple

from pyomo_acp.methods.method import Method


class Modes(NamedTuple):
    """A method's settings for plain trials and for polished ones."""

    plain: Method
    polished: Method

    @classmethod
    def of(cls, method: type[Method], **options: Any) -> "Modes":
        """With the given options, and each mode's own defaults for the rest."""
        return cls(method(**options), method(**{**method.for_polished_trials, **options}))
