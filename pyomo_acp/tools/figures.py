"""What all pictures share. Importing it needs matplotlib."""

from typing import Any

try:
    from matplotlib import pyplot as pyplot
except ImportError as error:
    raise ImportError('Plots need matplotlib. Install the extra: pip install "pyomo_acp[plot]"') from error


def plain(text: object) -> str:
    """Escape a label. To matplotlib, dollar signs start mathematics, and a label that starts with _ is hidden."""
    return str(text).replace("$", r"\$").replace("_", " _", int(str(text).startswith("_")))


def new_figure(panels: int = 1, height: float = 4.0) -> tuple[Any, Any]:
    figure, grid = pyplot.subplots(panels, figsize=(7, height), sharex=True, squeeze=False, layout="constrained")
    for axes in grid[:, 0]:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid[:, 0]
