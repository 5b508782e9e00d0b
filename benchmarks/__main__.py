"""Run the benchmarks, and rewrite their tables in docs/benchmarks/.

A line ``<!-- benchmarks.NAME ARGUMENTS -->`` of a page registers a script. Its command and its output
replace what stands between that line and the next ``<!-- end -->``.
"""

import argparse
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs" / "benchmarks").glob("*.md"))
FOLDER = "FOLDER"  # in a marker, stands for the folder of MINLPLib instances
_SECTION = re.compile(
    r"^<!-- benchmarks\.(?P<command>.+?) -->\n(?P<body>(?:(?!<!--).*\n)*)<!-- end -->$", flags=re.MULTILINE
)
_MISSING = re.compile(r"^ModuleNotFoundError: No module named '(?!benchmarks|models|pyomo_acp)(\w+)", re.MULTILINE)


class Unavailable(Exception):
    """The data or a peer is not on this machine."""


class Failed(Exception):
    """The script gave no complete table."""


def commands(page: str) -> list[str]:
    found = [section["command"] for section in _SECTION.finditer(page)]
    if len(found) != page.count("\n<!-- benchmarks."):
        raise ValueError("Every marker of a script needs a line <!-- end --> before the next marker.")
    return found


def rewritten(page: str, command: str, output: str) -> str:
    block = (
        f"<!-- benchmarks.{command} -->\n\n```\npython -m benchmarks.{command}\n```\n\n{output.strip()}\n\n<!-- end -->"
    )
    return _SECTION.sub(lambda section: block if section["command"] == command else section[0], page)


def measure(command: str, minlplib: Path | None) -> str:
    """What the script prints. Each has a process of its own, so that none warms up another."""
    name, *arguments = shlex.split(command)
    if FOLDER in arguments:
        if minlplib is None:
            raise Unavailable("it needs --minlplib FOLDER")
        arguments[arguments.index(FOLDER)] = str(minlplib.resolve())
    call = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    run = subprocess.run(call, cwd=ROOT, capture_output=True, encoding="utf-8", errors="replace", check=False)
    if run.returncode and (missing := _MISSING.search(run.stderr)):
        raise Unavailable(f"{missing[1]} is not installed")
    if run.returncode or "\n|---" not in run.stdout:
        raise Failed(run.stderr.strip() or "it printed no table")
    return run.stdout


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minlplib", type=Path, metavar=FOLDER, help="holds the .nl files and their reference.csv")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="scripts, or starts of commands: 'control stages'")
    parser.add_argument("--page", type=Path, help="rewrite this page only")
    arguments = parser.parse_args()
    if arguments.minlplib and not (arguments.minlplib / "reference.csv").is_file():
        parser.error(f"{arguments.minlplib} has no reference.csv")
    try:
        pages = [arguments.page] if arguments.page else PAGES
        registered = {command: page for page in pages for command in commands(page.read_text(encoding="utf-8"))}
    except (OSError, ValueError) as error:
        parser.error(str(error))
    chosen: list[str] = []
    for name in arguments.only or registered:
        matches = [command for command in registered if f"{command} ".startswith(f"{name} ")]
        if not matches:
            parser.error(f"the manual has no {name!r}. It has: {'; '.join(registered)}")
        chosen += matches

    has_failed = False
    for command in dict.fromkeys(chosen):
        print(f"{command}: ", end="", flush=True)
        began = time.perf_counter()
        try:
            output = measure(command, arguments.minlplib)
        except (Unavailable, Failed) as reason:
            has_failed |= isinstance(reason, Failed)
            print(f"left as it is: {reason}")
            continue
        # Read only now and written at once, so that an edit or an interruption during a long run loses nothing.
        page = registered[command]
        page.write_text(rewritten(page.read_text(encoding="utf-8"), command, output), encoding="utf-8", newline="\n")
        print(f"rewritten after {time.perf_counter() - began:.0f} s")
    if not arguments.page:  # the headlines are computed from these pages
        has_failed |= subprocess.call([sys.executable, "-m", "docs.scripts.tables"], cwd=ROOT) != 0
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
