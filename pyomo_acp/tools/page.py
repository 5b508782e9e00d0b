"""The HTML page of a comparison. Its chart is plain SVG, so that saving a page needs no plotting library."""

import html
import math
from collections.abc import Sequence

from pyomo_acp.tools.runs import ComparisonRun, relative_gap

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 620, 15, 315
_LEAST_GAP, _LEAST_SECONDS = 1e-8, 1e-4
_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:56em;margin:2em auto;padding:0 1em;color:#222;background:#fff}"
    "table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}"
    "caption{text-align:left;font-size:1.3em;font-weight:600;padding-bottom:.6em}"
    "th,td{padding:.3em .7em;border-bottom:1px solid #ddd}p{color:#555}"
)


def page(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n{body}</body></html>\n"
    )


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{html.escape(words)}</text>'


def chart(runs: Sequence[ComparisonRun], best: float | None) -> str:
    """The gap against time, both on log scales."""
    if best is None or not any(run.history for run in runs):
        return "<p>No run found a feasible point, so there is no convergence to show.</p>\n"
    curves = [
        (run.solver, [(math.log10(max(t, _LEAST_SECONDS)), _log_gap(value, best)) for t, value in steps])
        for run in runs
        if run.history
        for steps in [(*run.history, (run.seconds or 0.0, run.history[-1][1]))]
    ]
    times, gaps = zip(*(point for _, points in curves for point in points), strict=True)
    first, low = math.floor(min(times)), round(math.log10(_LEAST_GAP))
    last, high = max(math.ceil(max(times)), first + 1), max(math.ceil(max(gaps)), 0)

    def x(time: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (time - first) / (last - first)

    def y(gap: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (gap - low) / (high - low)

    parts = [_text((_LEFT + _RIGHT) / 2, _BOTTOM + 42, "seconds")]
    parts.append(_text(-(_TOP + _BOTTOM) / 2, 14, "gap to the best", more='transform="rotate(-90)"'))
    for power in range(first, last + 1):
        parts.append(f'<path d="M{x(power):.1f} {_TOP}V{_BOTTOM}" stroke="#ddd"/>')
        parts.append(_text(x(power), _BOTTOM + 20, f"{10.0**power:g}"))
    for power in range(low, high + 1, math.ceil((high - low) / 8)):
        parts.append(f'<path d="M{_LEFT} {y(power):.1f}H{_RIGHT}" stroke="#ddd"/>')
        parts.append(_text(_LEFT - 8, y(power) + 4, f"{'≤' if power == low else ''}1e{power}", "end"))
    colours = {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(dict(curves))}
    for name, points in curves:
        steps_path = "".join(f"H{x(time):.1f}V{y(gap):.1f}" for time, gap in points)
        parts.append(
            f'<path d="M{x(points[0][0]):.1f} {y(points[0][1]):.1f}{steps_path}" fill="none" '
            f'stroke="{colours[name]}" stroke-width="1.6" opacity=".75"/>'
            f'<circle cx="{x(points[-1][0]):.1f}" cy="{y(points[-1][1]):.1f}" r="4" fill="{colours[name]}"/>'
        )
    for k, (name, colour) in enumerate(colours.items()):
        parts.append(_text(_RIGHT + 20, _TOP + 12 + 20 * k, f"● {name}", "start", f'fill="{colour}"'))
    return (
        '<h2>Convergence</h2>\n<svg viewBox="0 0 820 370" font-size="13" role="img" aria-label="Gap against time">\n'
        + "\n".join(parts)
        + "\n</svg>\n<p>One line for each run, with a dot at its end. Other solvers report only their end.</p>\n"
    )


def _log_gap(objective: float, best: float) -> float:
    return math.log10(min(max(relative_gap(objective, best), _LEAST_GAP), 1e8))
