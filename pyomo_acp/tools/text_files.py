"""Read text files as people save them, and give them to Pyomo as it expects them."""

import codecs
import contextlib
import csv
import io
import tempfile
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyomo.dataportal.factory import DataManagerFactory

from pyomo_acp.errors import ModelError

_ROWS = ("csv", "tab")
_TEXT_TABLES = (*_ROWS, "json", "yaml")


def read_text(path: Path) -> str:
    """Read a text file, by its byte-order mark or Python's coding line, and otherwise as UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read '{path}': {error.strerror}.") from None
    try:
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else tokenize.detect_encoding(io.BytesIO(data).readline)[0])
    except (SyntaxError, UnicodeError):
        text = None
    if text is None or "\0" in text:
        raise ModelError(f"Cannot read '{path}': it is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _table_text(path: Path) -> str:
    try:
        return read_text(path)
    except ModelError:
        # Excel's plain CSV is in the locale's encoding, which on Windows is not UTF-8.
        with contextlib.suppress(OSError, UnicodeError):
            if "\0" not in (text := path.read_text()):
                return text
        raise


def _tidy_csv(path: Path, text: str) -> str:
    """Drop empty rows, and the spaces around cells."""
    rows = ([cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), skipinitialspace=True))
    filled = [row for row in rows if any(row)]
    if filled and len(filled[0]) == 1 and any(mark in filled[0][0] for mark in ";\t"):
        raise ModelError(
            f"The columns of '{path}' are not separated by commas. Save it with commas, and with decimal points."
        )
    tidy = io.StringIO()
    csv.writer(tidy, lineterminator="\n").writerows(filled)
    return tidy.getvalue()


def _reading_a_copy(reader: Any, kind: str, data: Path, copy: Path) -> type:
    """Pyomo's reader of one kind of table, made to read a plain copy and to name the table when it fails."""

    class Reader(reader):
        def initialize(self, **keywords: Any) -> None:
            given = Path(keywords["filename"])
            self.path = given if given.exists() or not (data.parent / given).exists() else data.parent / given
            text = _table_text(self.path)
            copy.write_text(_tidy_csv(self.path, text) if kind == "csv" else text)
            super().initialize(**keywords | {"filename": str(copy)})

        @contextlib.contextmanager
        def _naming_the_table(self) -> Iterator[None]:
            try:
                yield
            except Exception as error:
                head = copy.read_text().partition("\n")[0][:200]
                advice = " Its first row must name the columns, and no cell may be empty." if kind in _ROWS else ""
                raise ModelError(
                    f"Cannot use the table '{self.path}', which starts with {head!r}: {error}.{advice}"
                ) from error

        def read(self) -> Any:
            with self._naming_the_table():
                return super().read()

        def process(self, *arguments: Any) -> Any:
            with self._naming_the_table():
                return super().process(*arguments)

    return Reader


@contextlib.contextmanager
def plain_copy(data: Path) -> Iterator[Path]:
    """Yield a copy of a .dat file that Pyomo can read. Meanwhile it reads the tables that this loads from copies too.

    Pyomo reads in the locale's encoding, and trips over a byte-order mark.
    """
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for kind in _TEXT_TABLES:
            reader = DataManagerFactory.get_class(kind)
            register = DataManagerFactory.register(kind, DataManagerFactory.doc(kind))
            stack.callback(register, reader)
            register(_reading_a_copy(reader, kind, data, Path(folder, f"table.{kind}")))
        copy = Path(folder, "data.dat")
        copy.write_text(read_text(data) + "\n")
        yield copy
