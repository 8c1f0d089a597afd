"""Figures of bid tables, regret and power. They need the `plot` extra."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ib_jax._core import checks
from ib_jax._core.extras import require
from ib_jax.files.atomic import atomic_path, printable
from ib_jax.studies.power import Power, power_at
from ib_jax.studies.results import StudyResult

__all__ = ["bid_table", "regret", "study"]

_FORMATS = (".png", ".svg", ".pdf")


def bid_table(policy: Any, axes: Any = None) -> Any:
    """A heat map of the bids by round and gap. Returns the Matplotlib figure.

    A policy for each kind of user gets a panel for each, up to six, from the lowest bidder to the
    highest. On given `axes`, it is their mean.
    """
    if checks.depth(policy) < 3:
        return _heat_map(np.asarray(checks.table("policy", policy)), axes, "Bid table")
    tables = np.asarray(checks.tables("policy", policy, len(policy), "kind of user", None))
    if axes is not None:
        return _heat_map(tables.mean(axis=0), axes, f"Mean bid of {len(tables):,} kinds of user")
    kinds = typical_kinds(tables, 6)
    figure = new_figure(len(kinds))
    for m, panel in zip(kinds, figure.axes.copy(), strict=True):
        _heat_map(tables[m], panel, f"Bids for kind {m}", tables[kinds].max() or None)
    return figure


def typical_kinds(tables: np.ndarray, most: int) -> list[int]:
    """All the kinds, or else `most` that are spread from the lowest mean bid to the highest."""
    if len(tables) <= most:
        return list(range(len(tables)))
    ranks = np.linspace(0, len(tables) - 1, most).round().astype(int)
    return [int(m) for m in np.argsort(tables.sum(axis=(1, 2)))[ranks]]


def _heat_map(table: np.ndarray, axes: Any, title: str, highest: float | None = None) -> Any:
    axes = axes or new_figure().axes[0]
    edges = np.arange(len(table) + 1) + 0.5
    reachable = np.ma.array(table, mask=~np.tri(len(table), dtype=bool))
    mesh = axes.pcolormesh(edges, edges, reachable, vmin=0, vmax=highest)
    axes.figure.colorbar(mesh, ax=axes, label="bid")
    axes.set(
        xlabel="gap since the last impression (diagonal: none yet)",
        ylabel="round",
        title=title,
    )
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.invert_yaxis()
    return axes.figure


def regret(results: Mapping[str, Any], axes: Any = None) -> Any:
    """The cumulative regret of each named result of `ib.learn`. Returns the Matplotlib figure."""
    axes = axes or new_figure().axes[0]
    for name, result in results.items():
        axes.plot(result.episodes, result.regret, label=_literal(name))
    _label_regret(axes, "Regret")
    return axes.figure


def study(result: StudyResult) -> Any:
    """Mean regret with its 95% interval, one panel a model. Returns the Matplotlib figure."""
    figure = new_figure(len(result.optimum))
    summaries = [result.summary(k) for k in range(len(result.episodes))]
    panels = dict(zip(result.optimum, figure.axes, strict=True))
    for rows in zip(*summaries, strict=True):
        axes, mean = panels[rows[0]["model"]], np.array([row["regret"] for row in rows])
        (line,) = axes.plot(result.episodes, mean, label=_literal(rows[0]["learner"]))
        if rows[0]["seeds"] > 1:
            # The axis is logarithmic, so an interval that reaches 0 is drawn down to a tenth.
            low = np.maximum([row["regret_low"] for row in rows], mean / 10)
            high = [row["regret_high"] for row in rows]
            axes.fill_between(result.episodes, low, high, color=line.get_color(), alpha=0.2, lw=0)
    for name, axes in panels.items():
        _label_regret(axes, _literal(name))
    return figure


def power_curves(results: Mapping[str, Sequence[Power]], target: float) -> Any:
    """A curve for each share held out, through its results in order of size."""
    axes = new_figure().axes[0]
    for name, row in results.items():
        sizes = np.array([one.num_episodes for one in row], float)
        grid = np.geomspace(sizes[0], sizes[-1], 100)
        # Between the sizes, z grows with the root of the size.
        z = np.interp(grid**0.5, sizes**0.5, [one.effect / one.effect_se for one in row])
        (line,) = axes.plot(grid, list(map(power_at, z)), label=name)
        axes.plot(sizes, [one.power for one in row], "o", color=line.get_color())
    axes.axhline(target, color="grey", linestyle=":")
    axes.set(xscale="log", ylim=(0, 1.03), xlabel="users", ylabel="power")
    axes.set(title="The chance of finding the effect")
    axes.grid(alpha=0.3)
    axes.legend(title="held out")
    return axes.figure


def _literal(name: Any) -> str:
    """Matplotlib reads $...$ as mathematics, and leaves a label that starts with _ out."""
    text = printable(str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _label_regret(axes: Any, title: str) -> None:
    positive = any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines)
    axes.set(xscale="log", yscale="log" if positive else "linear", title=title)
    axes.set(xlabel="episodes", ylabel="cumulative regret")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()


def new_figure(panels: int = 1) -> Any:
    columns = min(panels, 2 if panels == 4 else 3)
    rows = -(-panels // columns)
    # Not pyplot, which would pick a window system and keep every figure alive.
    figure = require("matplotlib.figure", "plot").Figure(
        (5.5 * columns, 4.2 * rows), layout="constrained"
    )
    for panel in range(panels):
        figure.add_subplot(rows, columns, panel + 1)
    return figure


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Raises now if `save_figure` could not draw in this format."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a plot's name must end in {', '.join(_FORMATS)}.")
    require("matplotlib", "plot")


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
