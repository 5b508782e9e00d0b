"""The one form in which the scripts print their results."""

import logging
from collections.abc import Iterable, Sequence


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown. Each row is printed as soon as it is known."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # a miss belongs in the table, not in a warning
    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
