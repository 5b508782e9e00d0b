"""The result of a comparison, as text, HTML, CSV and JSON."""

import dataclasses
import html
import json
import os
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_acp.errors import InputError
from pyomo_acp.tools.page import chart, page
from pyomo_acp.tools.runs import SUCCESS_GAP, ComparisonRow, ComparisonRun

_HEADER = (
    "solver",
    "status",
    "objective",
    "gap",
    "bound",
    "proved gap",
    "violation",
    "success",
    "seconds",
    "evaluations",
)
_TEXT_COLUMNS = 2
_LEGEND = (
    f"Success: feasible, with a gap of at most {SUCCESS_GAP:.2%} to the best found. "
    "The proved gap is to the solver's own bound."
)
_FORMATS = (".csv", ".json", ".html")


def printable(text: str) -> str:
    """Blank out control characters, so that a name cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def writable(path: str | os.PathLike[str], formats: Sequence[str] = _FORMATS) -> Path:
    """Check that a table can be saved under this name, and return it as a Path."""
    path = Path(path)
    if path.suffix.lower() not in formats:
        raise InputError(f"Cannot tell the format of '{path}'. End its name with {' or '.join(formats)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write '{path}'. Name a file in a folder that exists and can be written to.")
    return path


def shown(figure: Any, style: str) -> str:
    return "-" if figure is None else format(figure, style)


def _cells(row: ComparisonRow) -> tuple[str, ...]:
    return (
        *(printable(row.solver), row.status, shown(row.objective, ".8g")),
        shown(row.gap, ".2%"),
        *(shown(row.bound, ".8g"), shown(row.proved_gap, ".2%")),
        shown(row.violation, ".1e"),
        "-" if row.success_rate is None else f"{round(row.success_rate * row.runs)}/{row.runs}",
        *(shown(row.seconds, ".2f"), shown(row.evaluations, ",")),
    )


def _csv_field(cell: Any) -> str:
    """Write a cell so that a spreadsheet neither runs it as a formula nor, in any locale, splits it."""
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = printable(cell)
    text = f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"') else text


def csv_text(lines: Iterable[Iterable[Any]]) -> str:
    return "".join(",".join(map(_csv_field, line)) + "\n" for line in lines)


def write_text(path: Path, text: str) -> None:
    # Without the mark, Excel reads UTF-8 as a local code page.
    needs_mark = path.suffix.lower() == ".csv" and not text.isascii()
    path.write_text(text, encoding="utf-8-sig" if needs_mark else "utf-8")


def text_table(title: str, lines: Sequence[Sequence[str]], text_columns: int, notes: Iterable[str]) -> str:
    """Lay out a table whose first line is its header. The columns after the ``text_columns`` hold numbers."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = [
        "  ".join((str.ljust if k < text_columns else str.rjust)(cell, widths[k]) for k, cell in enumerate(line))
        for line in (lines[0], ["-" * width for width in widths], *lines[1:])
    ]
    notes = [textwrap.fill(note, 100, subsequent_indent="  ", break_on_hyphens=False) for note in notes]
    return "\n".join([title, "", *table, "", *notes]).rstrip()


def html_table(title: str, lines: Sequence[Sequence[str]], text_columns: int, notes: Iterable[str]) -> str:
    """Like ``text_table``, in HTML."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] * text_columns + ["right"] * (len(cells) - text_columns)
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{side}">{c}</{tag}>' for side, c in pairs) + "</tr>"

    body = "\n".join(line("td", cells) for cells in lines[1:])
    return (
        f"<table><caption>{html.escape(title)}</caption>\n"
        f"<thead>{line('th', lines[0])}</thead>\n<tbody>{body}</tbody></table>\n"
        + "".join(f"<p>{html.escape(note)}</p>\n" for note in notes)
    )


@dataclass(frozen=True, repr=False)
class Comparison:
    """The table that ``compare`` returns. Iterate over it for its rows, or index it by a solver's name.

    Attributes:
        model: the model's name
        sense: whether its objective is minimised or maximised
        time_limit: the seconds that each run was given
        best: the best feasible objective of any run, or ``None``
        rows: the figures of each solver
        runs: the figures of each run, with its ``seed`` and its ``history``
    """

    model: str
    sense: str
    time_limit: float
    best: float | None
    rows: tuple[ComparisonRow, ...]
    runs: tuple[ComparisonRun, ...]

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, solver: str) -> ComparisonRow:
        for row in self.rows:
            if solver in (row.solver, row.solver.removesuffix(" (as acp_ipopt)")):
                return row
        raise KeyError(f"No row for {solver!r}. There are: {', '.join(row.solver for row in self.rows)}.")

    def _title(self) -> str:
        return printable(f"Model {self.model}: {self.sense}, at most {self.time_limit:g} s a run")

    def _notes(self) -> list[str]:
        return [_LEGEND, *(printable(f"{row.solver}: {row.note}") for row in self.rows if row.note)]

    def __repr__(self) -> str:
        return text_table(self._title(), [_HEADER, *map(_cells, self.rows)], _TEXT_COLUMNS, self._notes())

    def _repr_html_(self) -> str:
        return html_table(self._title(), [_HEADER, *map(_cells, self.rows)], _TEXT_COLUMNS, self._notes())

    def to_html(self) -> str:
        """One page that needs no other file: the table, and the convergence of every run."""
        rated = {row.solver for row in self.rows if row.gap is not None}
        return page(self._title(), self._repr_html_() + chart([r for r in self.runs if r.solver in rated], self.best))

    def to_json(self) -> str:
        """The rows and the runs, as JSON."""
        return json.dumps(dataclasses.asdict(self), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        """A line for each solver."""
        header = ("model", *(field.name for field in dataclasses.fields(ComparisonRow)))
        lines = [header, *((self.model, *dataclasses.astuple(row)) for row in self.rows)]
        return csv_text(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save as ``.csv``, ``.json`` or ``.html``, by the end of the name."""
        path = writable(path)
        text = {".csv": self.to_csv, ".json": self.to_json, ".html": self.to_html}[path.suffix.lower()]()
        write_text(path, text)
