"""Work out the headlines of docs/benchmarks.md from the tables in docs/benchmarks/. Nothing is measured here.

A table is found by its script's marker and a column by its name. A headline whose column has gone is left out, with a
warning.
"""

import re
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[1]
PLOT = DOCS / "benchmarks.png"
_SECTION = re.compile(r"^<!-- benchmarks\.(\w+)[^\n]*\n(.*?)^<!-- end -->", re.DOTALL | re.MULTILINE)
_BLUE, _ORANGE = "#1f6fb2", "#d9822b"


class Table(NamedTuple):
    script: str
    link: str  # to its section, from docs/
    caption: str
    rows: list[dict[str, str]]


class Ratios(NamedTuple):
    """The peer's cost over ours, for each case of one comparison."""

    label: str
    link: str
    values: list[float]


def read_tables(page: str, text: str) -> Iterator[Table]:
    for section in _SECTION.finditer(text):
        heading = re.findall(r"^#+ (.+)", text[: section.start()], re.MULTILINE)[-1]
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        paragraphs = section[2].strip().split("\n\n")
        for caption, paragraph in zip(["", *paragraphs], paragraphs, strict=False):
            if paragraph.startswith("|"):
                header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in paragraph.splitlines())
                yield Table(section[1], f"{page}#{anchor}", caption, [dict(zip(header, r, strict=False)) for r in rows])


def _find(script: str, *columns: str) -> list[Table]:
    """The script's tables that have all these columns."""
    found = [
        table
        for page in sorted(DOCS.glob("benchmarks/*.md"))
        for table in read_tables(f"benchmarks/{page.name}", page.read_text(encoding="utf-8"))
        if table.script == script and table.rows and set(columns) <= table.rows[0].keys()
    ]
    if not found:
        warnings.warn(f"No table of benchmarks.{script} has the columns {columns}. See {__file__}.", stacklevel=2)
    return found


def figure(cell: str) -> float | None:
    """The figure in brackets, as in "20/20 (8.4 s)" or "104 at 4 (0.3x)", or else the first one."""
    found = re.search(r"\((\d[\d,.]*)(?:x| s)\)", cell) or re.search(r"(\d[\d,.]*)", cell)
    return float(found[1].replace(",", "")) if found else None


def _ratios(label: str, script: str, column: str, is_ours_over_theirs: bool = False, **where: str) -> Iterator[Ratios]:
    tables = _find(script, column, *where)
    cells = [row[column] for table in tables for row in table.rows if where.items() <= row.items()]
    if values := [1 / value if is_ours_over_theirs else value for value in map(figure, cells) if value]:
        yield Ratios(label, tables[0].link, values)


def _beside_collocation() -> Iterator[Ratios]:
    ours = {row["Problem"]: figure(row["acp"]) for table in _find("control", "Problem", "acp") for row in table.rows}
    for table in _find("control", "Problem", "Within 1e-4", "Seconds")[:1]:
        pairs = [(figure(row["Seconds"]), ours.get(row["Problem"])) for row in table.rows]
        if values := [theirs / our for theirs, our in pairs if theirs and our]:
            yield Ratios("Optimal control: time, beside one collocation with IPOPT", table.link, values)


def ratios() -> list[Ratios]:
    return [
        *_ratios("MINLPLib sets: mean time, beside SCIP", "minlplib", "Ratio to SCIP", True, Solver="acp"),
        *_ratios("Easy models: time, beside HiGHS or IPOPT", "easy", "`acp`, times that", True),
        *_ratios("Solving again with acp_ipopt: time, beside IPOPT", "sweep", "Times faster"),
        *_ratios("Design models, test functions: time, beside evolutionary libraries", "evolution", "Best peer / acp"),
        *_ratios("Black boxes: calls, beside the best peer", "black_boxes", "Best peer / acp"),
        *_beside_collocation(),
        *_ratios(
            "Uncertainty: model runs, beside tuned SQP", "uncertainty", "SQP runs, best sample", samples="default"
        ),
        *_ratios("Pareto fronts: time, beside NSGA-II", "pareto", "`pareto` / NSGA-II", True),
        *_ratios("Population balances: time, beside PySDM", "pemc_pysdm", "Speed-up"),
    ]


def _beside_peers() -> Iterator[list[str]]:
    yield ["Comparison", "Cases", "We lose", "Worst", "Median", "Best"]
    for label, link, values in ratios():
        spread = (f"{float(f'{pick(values):.2g}'):g}" for pick in (min, statistics.median, max))
        yield [f"[{label}]({link})", str(len(values)), str(sum(value < 1 for value in values)), *spread]


def _beside_scip() -> Iterator[list[str]]:
    yield ["Instances and goal", "Solved by `acp`", "Solved by SCIP", "Proved, `acp` / SCIP", "Our time over SCIP's"]
    for table in _find("minlplib", "Solver", "Solved", "Ratio to SCIP"):
        by_solver = {row["Solver"]: row for row in table.rows}
        if (ours := by_solver.get("acp")) and (scip := by_solver.get("scip")):
            proved = f"{ours['Proved']} / {scip['Proved']}" if "Proved" in ours else ""
            yield [table.caption, ours["Solved"], scip["Solved"], proved, ours["Ratio to SCIP"]]


def _successes(cell: str) -> tuple[int, int]:
    """From "3 of 3" or "19/20". Any other cell is one run, which gives its seconds or else why it failed."""
    found = re.match(r"(\d+)(?: of |/)(\d+)", cell)
    return (int(found[1]), int(found[2])) if found else (int(cell[:1].isdigit()), 1)


def _total(table: Table, prefix: str, **where: str) -> str:
    rows = [row for row in table.rows if where.items() <= row.items()]
    return f"{sum(figure(cell) or 0 for row in rows for name, cell in row.items() if name.startswith(prefix)):,.0f}"


def _reliability() -> Iterator[list[str]]:
    yield ["What is counted", "`acp`", "The peer"]
    for table in _find("flowsheets", "`acp`, seeds", "IPOPT, seconds")[:1]:
        ours, theirs = (
            sum(good == runs for good, runs in (_successes(row[column]) for row in table.rows))
            for column in ("`acp`, seeds", "IPOPT, seconds")
        )
        yield [f"[IDAES models, of twenty, solved without initialisation]({table.link})", str(ours), f"IPOPT: {theirs}"]
    for peer in _find("control", "Problem", "Within 1e-4")[:1]:
        problems = {row["Problem"] for row in peer.rows}
        rows = [row for table in _find("control", "Problem", "acp") for row in table.rows if row["Problem"] in problems]
        first, second = (
            " of ".join(str(sum(counts)) for counts in zip(*map(_successes, cells), strict=True))
            for cells in ([row["acp"] for row in rows], [row["Within 1e-4"] for row in peer.rows])
        )
        yield [f"[Runs that find the best known control]({peer.link})", first, f"collocation with IPOPT: {second}"]
    for table in _find("rescaling", "Solver", "Wrong")[:1]:
        label = f"[Wrong answers on badly scaled models]({table.link}) ({table.caption})"
        yield [label, _total(table, "Wrong", Solver="acp"), f"IPOPT: {_total(table, 'Wrong', Solver='ipopt')}"]
    for table in _find("random_models", "Solver")[:1]:
        label = f"[Wrong answers on random models with integers and logic]({table.link})"
        peer_name = table.rows[-1]["Solver"]
        yield [
            label,
            _total(table, "Wrong", Solver="`acp`"),
            f"{peer_name}: {_total(table, 'Wrong', Solver=peer_name)}",
        ]
    for table in _find("bounds", "False", "Finite bounds")[:1]:
        label = f"[False bounds on random models]({table.link})"
        yield [label, f"{_total(table, 'False')} of {_total(table, 'Finite bounds')}", ""]


def tables() -> dict[str, list[list[str]]]:
    """By name, each table with its header first."""
    makers = {"beside SCIP": _beside_scip, "beside the peers": _beside_peers, "reliability": _reliability}
    return {name: list(make()) for name, make in makers.items()}


def _plotted() -> str:
    """The plot's data. The file keeps them, which shows when it is stale."""
    return repr([(label, [f"{value:.3g}" for value in values]) for label, _, values in ratios()])


def plot_is_stale() -> bool:
    return not PLOT.exists() or _plotted().encode() not in PLOT.read_bytes()


def draw() -> None:
    from matplotlib.figure import Figure

    found = ratios()
    picture = Figure(figsize=(9, 0.9 + 0.45 * len(found)), layout="constrained")
    axes = picture.subplots()
    for k, (_, _, values) in enumerate(found):
        axes.scatter(values, [k] * len(values), c=[_ORANGE if value < 1 else _BLUE for value in values], alpha=0.7)
    axes.axvline(1, color="0.3", linewidth=1)
    axes.set(xscale="log", xlabel="the peer's cost over ours (left of the line, we lose)")
    axes.set_yticks(range(len(found)), [each.label.replace(": ", "\n") for each in found])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(PLOT, dpi=100, metadata={"Description": _plotted()})
