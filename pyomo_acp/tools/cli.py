"""The arguments of ``pyomo-acp``. Pyomo is imported only once they are accepted, so that --help is quick."""

import argparse
import io
import json
import os
import sys
from pathlib import Path
from typing import Any

from pyomo_acp.solver_names import SOLVERS
from pyomo_acp.tools.exits import Exit
from pyomo_acp.version import VERSION

_EXITS = """
exit codes:
  0    a verified feasible point was found
  1    an unexpected failure
  2    bad input
  3    no feasible point was found
  4    the model looks unbounded
  130  interrupted"""
_SOLVERS = "\nsolvers:\n" + "".join(f"  {name:<10} {text}\n" for name, text in SOLVERS.items())


def _command(commands: Any, name: str, purpose: str, example: str, more: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        epilog=f"example:\n  pyomo-acp {name} {example}\n{more}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _repeated(parser: argparse.ArgumentParser, flag: str, metavar: str, purpose: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{purpose}; can be repeated")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a .nl file, or a .py file that defines build() or a model")
    parser.add_argument("data", type=Path, nargs="?", help="the .dat file of an AbstractModel")
    _repeated(parser, "--arg", "NAME=VALUE", "an argument for build()")
    _repeated(parser, "--decision", "VAR", "a variable to search over, as a model under uncertainty may need")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _add_solver(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--solver", choices=SOLVERS, default="acp", metavar="NAME", help="see below (default: acp)")
    parser.add_argument("--seed", type=int, help="the same seed gives the same answer")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="a cap: a solve also ends by itself")
    _repeated(parser, "--option", "NAME=VALUE", "a solver option, such as max_evals=5000")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyomo-acp",
        description="Global optimisation of Pyomo models.",
        epilog="For the options of a command: pyomo-acp COMMAND --help\n"
        "As a solver for AMPL, JuMP or Pyomo's 'asl': pyomo-acp STUB -AMPL [NAME=VALUE ...]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("-v", "--version", action="version", version=f"pyomo-acp {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    solve = _command(commands, "solve", "solve a model", "plant.py --arg stages=6 --seed 1", _SOLVERS + _EXITS)
    _add_model(solve)
    _add_solver(solve)
    solve.add_argument("--tee", action="store_true", help="print the solver's log on standard error")

    example = "plant.py --solvers lares,ipopt,scip_direct --output plant.html"
    compare = _command(commands, "compare", "run a model through several solvers", example, _SOLVERS + _EXITS)
    _add_model(compare)
    purpose = "SolverFactory names, ours or not, with commas or spaces between (default: acp,ipopt)"
    compare.add_argument("--solvers", "--solver", action="extend", nargs="+", metavar="NAME", help=purpose)
    compare.add_argument("--seeds", type=int, default=5, metavar="N", help="use the seeds 1 to N (default: 5)")
    compare.add_argument("--time-limit", type=float, default=10.0, metavar="SECONDS", help="of a run (default: 10)")
    _repeated(compare, "--option", "[SOLVER:]NAME=VALUE", "an option for our solvers, or for the one named")
    _repeated(compare, "--output", "FILE", "save as .csv, .json or .html")

    example = "plant.py --objective cost --objective co2 --points 12 --output front.csv"
    pareto = _command(commands, "pareto", "find the trade-off between objectives", example, _SOLVERS + _EXITS)
    _add_model(pareto)
    _repeated(pareto, "--objective", "NAME", "an Objective, active or not (default: the active ones)")
    pareto.add_argument("--points", type=int, default=20, metavar="N", help="the most designs (default: 20)")
    _add_solver(pareto)
    _repeated(pareto, "--output", "FILE", "save as .csv or .json, or plot as .png, .svg or .pdf")

    purpose = "run an unchanged script, with our solver in place of 'ipopt', 'ipopt_v2' and 'baron'"
    more = f"{_SOLVERS}\nWhat follows -- goes to the script. The exit code is the script's own, or 2 for bad input."
    run = _command(commands, "run", purpose, "design.py --solver lares -- --its-own-flag", more)
    run.add_argument("script", type=Path, help="a Python script")
    _add_solver(run)
    _repeated(run, "--replace", "NAME", "the solver name to answer to, in place of those")
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    if words[1:2] == ["-AMPL"]:
        return argparse.Namespace(command="ampl", stub=words[0], options=words[2:])
    parser = _parser()
    cut = words.index("--") if words[:1] == ["run"] and "--" in words else len(words)
    given, unknown = parser.parse_known_args(words[:cut])
    given.arguments = words[cut + 1 :]
    if len(unknown) == 1 and unknown[0].lower().endswith(".dat") and getattr(given, "data", "") is None:
        given.data = Path(unknown.pop())  # argparse misses an optional file that comes after a flag
    if unknown:
        hint = "Put the script's own arguments after --" if given.command == "run" else "See --help."
        parser.error(f"unrecognised arguments: {' '.join(unknown)}. {hint}")
    return given


def main() -> int:
    given = _parse(sys.argv[1:])
    if given.command != "run":
        sys.dont_write_bytecode = True  # leave the model's folder as it was
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from pyomo_acp.tools import commands

        code = getattr(commands, given.command)(given)
        sys.stdout.flush()
        return int(code)
    except BrokenPipeError:  # as into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return Exit.FAILED
    except (ValueError, OSError) as error:
        print(f"pyomo-acp: error: {error}", file=sys.stderr)
        if getattr(given, "json", False):
            print(json.dumps({"status": "bad input", "message": str(error)}, indent=2))
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        print("pyomo-acp: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
