"""From the user's dictionary of options to checked settings."""

import dataclasses
import difflib
import inspect
import math
import os
import secrets
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

from pyomo_acp.engine.presets import PRESETS, Preset
from pyomo_acp.errors import OptionError
from pyomo_acp.interface import foreign
from pyomo_acp.methods.modes import Modes
from pyomo_acp.problem.options import FREE_ON_RESUME, Options
from pyomo_acp.read.profiles import Shaping
from pyomo_acp.runtime.options import allowed, checked
from pyomo_acp.runtime.workers.pool import checked_workers
from pyomo_acp.subsolvers.nlp.ipopt_options import checked_option


class Settings(NamedTuple):
    preset: Preset  # its target is in the model's own sense
    given: dict[str, Any]  # by name, the options that are not at their defaults

    @property
    def options(self) -> Options:
        return self.preset.options

    def with_options(self, **options: Any) -> "Settings":
        return self._replace(preset=self.preset.with_options(**options))

    def minimising(self, sign: float) -> Preset:
        """The preset for the engine, which always minimises: for a user who maximises, the target changes sign."""
        target = self.options.target
        return self.preset if target is None else self.preset.with_options(target=sign * target)

    @property
    def steering(self) -> dict[str, Any]:
        """The given options that decide the course of a run."""
        return {name: value for name, value in self.given.items() if name not in FREE_ON_RESUME} | dict(
            self.preset.ipopt_options
        )

    @property
    def shaping(self) -> Shaping:
        return Shaping(self.options.stages, self.options.profile, self.options.elements)


def methods_of(solver: str) -> list[Any]:
    """The classes of the solver's search methods, whose fields are options."""
    return [type(modes.plain) for modes in PRESETS[solver].methods]


def _fields(solver: str) -> dict[str, tuple[Any, dataclasses.Field[Any]]]:
    """By option name, its class and its field. In the portfolio, a method's options start with its name."""
    fields: dict[str, Any] = {field.name: (Options, field) for field in dataclasses.fields(Options)}
    for method in methods_of(solver):
        prefix = f"{method.name}_" if solver != method.name else ""
        fields |= {prefix + field.name: (method, field) for field in dataclasses.fields(method)}
    return fields


def _unknown(solver: str, name: str, known: Iterable[str]) -> OptionError:
    own = list(known)
    close = [other for other in own if other.endswith(f"_{name}")]
    close = close or difflib.get_close_matches(
        name.lower(), [*own, *foreign.EQUIVALENTS, *sorted(foreign.FOR_THE_POLISH)], 1
    )
    owners = [other for other in PRESETS if name in _fields(other)]
    if owners and not (close and close[0].endswith(f"_{name}")):
        hint = f"It belongs to {' and '.join(map(repr, owners))}."
    else:
        hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else f"Its options are: {', '.join(own)}."
    return OptionError(f"Solver '{solver}' has no option '{name}'. {hint}")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and bool(str(value).strip())


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # a built-in function may show no signature
    return True


def _checked(field: dataclasses.Field[Any], value: Any, name: str) -> Any:
    if field.name == "workers":
        return checked_workers(value)
    if field.metadata["kind"] is not object:
        return checked(field, foreign.equivalent_value(name, value), name)
    if not {"checkpoint": _is_path, "callback": _takes_one_argument}[field.name](value):
        raise OptionError(f"Option '{name}' must be {allowed(field)}, but is {value!r}.")
    return value


def read_settings(solver: str, layers: Iterable[Mapping[str, Any]]) -> Settings:
    """Check the layers of options, and put them together. Later layers override earlier ones.

    Within a layer, of two time limits the shorter holds.
    """
    fields = _fields(solver)
    chosen: dict[Any, dict[str, Any]] = {owner: {} for owner in (Options, *methods_of(solver))}
    ipopt: dict[str, Any] = {}
    for layer in layers:
        time_limit = math.inf
        for given, value in layer.items():
            name = str(given).removeprefix("OF_")
            own_name = foreign.EQUIVALENTS.get(name.lower(), name)
            if own_name in fields:
                owner, field = fields[own_name]
                value = field.default if value is None else _checked(field, value, name)
                if own_name == "time_limit":
                    value = time_limit = min(time_limit, cast(float, value))
                chosen[owner][field.name] = value
            elif value is None and foreign.is_known(name):
                ipopt.pop(name, None)
            elif name in foreign.FOR_THE_POLISH or (not methods_of(solver) and foreign.is_usable_by_ipopt(name, value)):
                ipopt[name] = checked_option(name, value)
            elif foreign.is_known(name):
                foreign.warn_unused(solver, name, value)
            else:
                raise _unknown(solver, name, fields)
    options = Options(**chosen[Options])
    if options.estimator is not None and solver != "bonus":
        raise OptionError(f"Solver '{solver}' has no option 'estimator'. It belongs to 'bonus'.")
    if options.level is not None and not (options.statistic in ("quantile", "cvar") and options.level < 1):
        raise OptionError("Option 'level' must be below 1, and needs statistic='quantile' or statistic='cvar'.")
    if options.chains is not None and not methods_of(solver):
        raise OptionError(f"Solver '{solver}' makes one local solve, so it has no option 'chains'.")
    changed = {
        name: chosen[owner][field.name]
        for name, (owner, field) in fields.items()
        if chosen[owner].get(field.name, field.default) != field.default
    }
    if options.seed is None:
        options = dataclasses.replace(options, seed=secrets.randbits(31))
    methods = tuple(Modes.of(method, **chosen[method]) for method in methods_of(solver))
    preset = dataclasses.replace(PRESETS[solver], methods=methods, options=options, ipopt_options=ipopt)
    return Settings(dataclasses.replace(preset, wants_alternatives=chosen[Options].get("pool_size", 1) > 1), changed)


def require_an_end(options: Options) -> None:
    if options.patience == options.time_limit == options.max_evals == math.inf and options.target is None:
        raise OptionError("With patience=inf the run would never end. Give a time_limit or max_evals too.")
