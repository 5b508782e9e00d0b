"""Read a model, or a script, from the files named on the command line."""

import ast
import inspect
import sys
import traceback
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import pyomo.environ as pyo

from pyomo_acp.errors import ModelError, OptionError
from pyomo_acp.read.nl import read_nl
from pyomo_acp.tools.runs import error_text
from pyomo_acp.tools.text_files import plain_copy, read_text

_WORDS = {"true": True, "false": False, "none": None}


def pairs(flag: str, given: Iterable[str]) -> dict[str, Any]:
    """Parse NAME=VALUE pairs. A value is a Python literal if it reads as one, and otherwise text."""
    found = {}
    for pair in given:
        name, equals, text = map(str.strip, pair.partition("="))
        if not (name and equals and text):
            raise OptionError(f"{flag} must be written as NAME=VALUE, but is '{pair}'.")
        try:
            found[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):
            found[name] = _WORDS.get(text.lower(), text)
    return found


def _failure(path: Path, error: BaseException) -> ModelError:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    place = f" at line {lines[-1]}" if lines else ""
    return ModelError(f"'{path}' failed{place}: {error_text(error)}")


def prepare(path: Path, name: str) -> tuple[types.CodeType, types.ModuleType]:
    """Compile a file, and make a module to run it in. As under Python itself, it can import its neighbours."""
    try:
        code = compile(read_text(path), str(path), "exec", dont_inherit=True)
    except SyntaxError as error:
        raise ModelError(f"'{path}' is not valid Python at line {error.lineno}: {error.msg}.") from None
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path.absolute())
    sys.path.insert(0, str(path.resolve().parent))
    return code, module


def _call(path: Path, function: Any, *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        raise _failure(path, error) from error


def _from_python(path: Path, arguments: Mapping[str, Any]) -> Any:
    code, module = prepare(path, "pyomo_acp_model")
    cloudpickle.register_pickle_by_value(module)  # the processes of a comparison cannot import it
    names = vars(module)
    _call(path, exec, code, names)
    if callable(build := names.get("build")):
        signature = inspect.signature(build)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            takes = ", ".join(signature.parameters) or "no arguments"
            raise OptionError(f"build() in '{path}' takes {takes}, but: {error}. Use --arg NAME=VALUE.") from None
        return _call(path, build, **arguments)
    if arguments:
        raise OptionError(f"--arg is for a function build(), which '{path}' does not have.")
    if callable(create := names.get("pyomo_create_model")):
        return _call(path, create, None, None)
    models = {id(value): name for name, value in names.items() if isinstance(value, pyo.Model)}
    if isinstance(names.get("model"), pyo.Model):
        return names["model"]
    if len(models) > 1:
        raise ModelError(f"'{path}' has several models: {', '.join(models.values())}. Name one of them 'model'.")
    if not models:
        raise ModelError(
            f"'{path}' has no Pyomo model. Define 'model', or a function build() that returns one. "
            "For a script that solves by itself, use: pyomo-acp run"
        )
    return names[next(iter(models.values()))]


def _instance(model: Any, path: Path, data: Path | None) -> Any:
    if data is None:
        try:
            return model.create_instance()
        except Exception as error:
            raise ModelError(f"'{path}' is an AbstractModel. Name its .dat file after it. ({error})") from error
    with plain_copy(data) as copy:
        try:
            return model.create_instance(str(copy))
        except Exception as error:
            cause = str(error).replace(str(copy), str(data))
            raise ModelError(f"Cannot build '{path}' with the data in '{data}': {cause}") from error


def _without_data(model: Any) -> list[str]:
    sets = [each for each in model.component_data_objects(pyo.Set) if each.isfinite() and not len(each)]
    return [each.name for each in (*sets, *(each for each in model.component_objects(pyo.Param) if not len(each)))]


def load_model(path: Path, data: Path | None, arguments: Mapping[str, Any]) -> Any:
    """The constructed model in a .py or .nl file."""
    if path.suffix.lower() == ".nl":
        if data is not None or arguments:
            raise ModelError(f"'{path}' is a complete model, so it takes no .dat file and no --arg.")
        return read_nl(path)
    if path.suffix.lower() != ".py":
        raise ModelError(f"The model must be a .py or a .nl file, but is '{path}'. A .dat file comes second.")
    if data is not None and data.suffix.lower() != ".dat":
        raise ModelError(f"The data must be a .dat file, but is '{data}'. For build(), use --arg NAME=VALUE.")
    model = _from_python(path, arguments)
    if not isinstance(model, pyo.Model):
        raise ModelError(f"The function in '{path}' must return a Pyomo model, but gave {type(model).__name__}.")
    if not model.is_constructed():
        model = _instance(model, path, data)
        if data is None and (empty := _without_data(model)):
            raise ModelError(
                f"'{path}' is an AbstractModel with no data for '{empty[0]}'. Name its .dat file after it."
            )
    elif data is not None:
        raise ModelError(f"'{path}' is a ConcreteModel, so '{data}' would have no effect. Leave it out.")
    if model.name == "unknown":
        model.name = path.stem
    return model
