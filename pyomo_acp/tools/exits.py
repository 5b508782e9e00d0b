"""The exit codes of the command line."""

from enum import IntEnum


class Exit(IntEnum):
    SOLVED = 0
    FAILED = 1  # as Python's own for an exception
    BAD_INPUT = 2  # as argparse's own
    INFEASIBLE = 3
    UNBOUNDED = 4
    INTERRUPTED = 130
