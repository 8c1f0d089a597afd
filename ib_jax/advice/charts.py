"""Small charts as inline SVG, so that a report needs no plotting library and no script."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

BLUE, ORANGE, GREY = "#1f5fa8", "#c2571a", "#6b7280"
COLOURS = BLUE, ORANGE, "#2f8a57", "#7c4aa5"

_WIDTH, _HEIGHT = 480, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 454, 30, 252


class Series(NamedTuple):
    """A line. With `margin` it has a band of that half-width."""

    label: str
    colour: str
    x: np.ndarray
    y: np.ndarray
    margin: np.ndarray | None = None
    dashed: bool = False


def line_chart(
    series: Sequence[Series], x_label: str, y_label: str, marks: Mapping[float, str] | None = None
) -> str:
    """Lines over shared axes. The vertical axis includes 0. `marks` label the horizontal one."""
    xs = np.concatenate([[0.0], *(line.x for line in series)])
    ys = np.concatenate([[0.0], *(line.y for line in series)])
    marks = marks or {tick: f"{tick:,.8g}" for tick in _ticks(0, xs.max())}
    x_ticks = np.array(list(marks))
    bands = [
        y + side * margin
        for _, _, _, y, margin, _ in series
        if margin is not None
        for side in (-1, 1)
    ]
    # One wide band must not flatten the lines, so it may run off the chart.
    ys = np.clip(np.concatenate([ys, *bands]), -2 * np.abs(ys).max(), 2 * np.abs(ys).max())
    y_ticks = _ticks(ys.min(), ys.max())

    def points(x: np.ndarray, y: np.ndarray) -> list[tuple[float, float]]:
        across = np.interp(x, x_ticks[[0, -1]], [_LEFT, _RIGHT])
        return list(zip(across, np.interp(y, y_ticks[[0, -1]], [_BOTTOM, _TOP]), strict=True))

    def path(x: np.ndarray, y: np.ndarray) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in points(x, y))

    parts = []
    for tick, (_, down) in zip(y_ticks, points(y_ticks, y_ticks), strict=True):
        parts.append(f'<path d="M{_LEFT} {down:.1f}H{_RIGHT}" stroke="#e5e7eb"/>')
        parts.append(_text(_LEFT - 6, down + 4, f"{tick:,.8g}", "end"))
    for tick, (across, _) in zip(x_ticks, points(x_ticks, x_ticks), strict=True):
        parts.append(_text(across, _BOTTOM + 17, marks[tick]))

    legend = float(_LEFT)
    for label, colour, x, y, margin, dashed in series:
        if margin is not None:
            band = f"{path(x, y + margin)} {path(x[::-1], (y - margin)[::-1])}"
            parts.append(f'<polygon points="{band}" fill="{colour}" opacity="0.16"/>')
        stroke = (
            f'fill="none" stroke="{colour}" stroke-width="2"' + dashed * ' stroke-dasharray="5 4"'
        )
        parts.append(f'<polyline points="{path(x, y)}" {stroke}/>')
        if len(x) <= 30 and not dashed:
            parts += [
                f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3" fill="{colour}"/>'
                for a, b in points(x, y)
            ]
        if len(series) > 1:
            parts.append(f'<path d="M{legend:.0f} 12h16" {stroke}/>')
            parts.append(_text(legend + 20, 16, label, "start"))
            legend += 34 + 6.4 * len(label)
    return _svg(parts, x_label, y_label)


def _ticks(low: float, high: float) -> np.ndarray:
    """Round numbers that span [low, high]."""
    high = high if high > low else low + 1
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(m * power for m in (1, 2, 5, 10, 20) if (high - low) / (m * power) <= 8)
    return np.arange(math.floor(low / step), math.ceil(high / step - 1e-6) + 1) * float(step)


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{html.escape(words)}</text>'


def _svg(parts: list[str], x_label: str, y_label: str) -> str:
    return "".join(
        [
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
            f'aria-label="{html.escape(f"{y_label} against {x_label.lower()}")}">',
            *parts,
            _text((_LEFT + _RIGHT) / 2, _HEIGHT - 8, x_label),
            f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 14, y_label)}</g></svg>',
        ]
    )
