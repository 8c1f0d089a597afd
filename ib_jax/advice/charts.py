"""Small charts as inline SVG, so that a report needs no plotting library and no script."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLUE, ORANGE, GREY = "#1f5fa8", "#c2571a", "#6b7280"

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
    series: Sequence[Series], x_label: str, y_label: str, *, whole_x: bool = False
) -> str:
    """Lines over shared axes. The vertical axis includes 0."""
    xs = np.concatenate([[0.0], *(line.x for line in series)])
    ys = np.concatenate([[0.0], *(line.y for line in series)])
    x_ticks = _ticks(1 if whole_x else 0, xs.max(), whole_x)
    bands = [
        y + side * margin
        for _, _, _, y, margin, _ in series
        if margin is not None
        for side in (-1, 1)
    ]
    # One wide band must not flatten the lines, so it may run off the chart.
    ys = np.clip(np.concatenate([ys, *bands]), -2 * np.abs(ys).max(), 2 * np.abs(ys).max())
    y_ticks = _ticks(ys.min(), ys.max(), False)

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
        parts.append(_text(across, _BOTTOM + 17, f"{tick:,.8g}"))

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


def heat_map(table: np.ndarray, label: str) -> str:
    """The reachable cells of a table, darker where they are higher."""
    size, top = len(table), float(table.max())
    width, height = (_RIGHT - _LEFT) / size, (_BOTTOM - _TOP) / size
    parts = [
        f'<rect x="{_LEFT + gap * width:.2f}" y="{_TOP + h * height:.2f}" width="{width:.2f}" '
        f'height="{height:.2f}" fill="{_shade(table[h, gap] / (top or 1))}"/>'
        for h, gap in zip(*np.tril_indices(size), strict=True)
    ]
    parts = ['<g shape-rendering="crispEdges">', *parts, "</g>"]
    for tick in (tick for tick in _ticks(1, size, True) if 1 <= tick <= size):
        parts.append(_text(_LEFT + (tick - 0.5) * width, _BOTTOM + 17, f"{tick:g}"))
        parts.append(_text(_LEFT - 6, _TOP + (tick - 0.5) * height + 4, f"{tick:g}", "end"))
    parts += [
        f'<rect x="{_RIGHT - 150 + 10 * step}" y="6" width="10" height="12" '
        f'fill="{_shade(step / 9)}"/>'
        for step in range(10)
    ]
    parts.append(_text(_RIGHT - 155, 16, f"{label}: 0", "end"))
    parts.append(_text(_RIGHT - 45, 16, f"{top:.3g}", "start"))
    return _svg(parts, "Rounds since the last impression", "Round")


def _shade(share: float) -> str:
    light, dark = np.array([232, 240, 250]), np.array([12, 54, 107])
    return "#" + bytes(np.rint(light + share * (dark - light)).astype(np.uint8)).hex()


def _ticks(low: float, high: float, whole: bool) -> np.ndarray:
    """Round numbers that span [low, high]."""
    high = high if high > low else low + 1
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(m * power for m in (1, 2, 5, 10, 20) if (high - low) / (m * power) <= 8)
    step = max(step, 1) if whole else step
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
