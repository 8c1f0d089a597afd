"""Checking users' arrays of wins and conversions, and laying them out in blocks."""

from typing import Any

import jax
import numpy as np

from ib_jax._core import checks
from ib_jax._core.blocks import Block, Pool, block_width, pack_wins, page_shape
from ib_jax._core.features import check_features
from ib_jax._core.numerics import power_of_two

_MOST_PADDING = (
    4  # Blocks have pages of their own while that takes at most this many times the room.
)


def pack(
    won: Any,
    episode: Any,
    time: Any,
    observed_until: Any,
    optional: dict[str, Any],
    source: Any = None,
    utility: Any = None,
) -> Block:
    """The arguments of `Episodes.from_events`, and a simulation's records, as blocks."""
    if checks.is_traced(won, episode, time, observed_until, optional):
        raise ValueError("from_events: it needs concrete arrays, so call it outside jit.")
    won = _flags("won", won)
    if won.ndim != 2 or won.size == 0:
        raise ValueError(f"won: got shape {won.shape}, expected [N, H] with N >= 1 and H >= 1.")
    num_episodes = len(won)
    rounds = _checked_rounds(won, optional | {"features": None})
    if optional.get("features") is not None:
        rounds["features"] = features = check_features(optional["features"], "episode")
        if len(features) != num_episodes:
            raise ValueError(
                f"features: got {len(features):,} rows, expected {num_episodes:,}, as won has."
            )
    until = checks.observed_until(observed_until)
    if until.shape not in ((), (num_episodes,)):
        raise ValueError(
            f"observed_until: got shape {until.shape}, expected one number or {num_episodes} "
            "(one per episode)."
        )
    episode, time = _checked_events(episode, time, num_episodes, observed_until, until)
    for name, array, length in (("source", source, len(time)), ("utility", utility, num_episodes)):
        if array is not None and np.shape(array) != (length,):
            raise ValueError(f"{name}: got shape {np.shape(array)}, expected ({length},).")
    order = event_order(episode, time)

    width = block_width(num_episodes, len(time) / num_episodes)
    num_blocks = -(-num_episodes // width)

    def lay_out(rows: np.ndarray, fill: Any = 0) -> np.ndarray:
        padded = np.full((num_blocks * width, rows.shape[1]), fill, rows.dtype)
        padded[:num_episodes] = rows
        return np.ascontiguousarray(padded.reshape(num_blocks, width, -1).swapaxes(1, 2))

    source = None if source is None else source[order].astype(np.int16)
    blocks = dict(
        size=np.minimum(num_episodes - width * np.arange(num_blocks), width).astype(np.int32),
        number=np.arange(num_blocks, dtype=np.int32),
        win_bits=pack_wins(lay_out(won)),
        **_paginate(episode[order], time[order], source, width, num_blocks),
        utility=None
        if utility is None
        else lay_out(checks.finite("utility", utility)[:, None])[:, 0],
        until=lay_out(until[:, None], 1)[:, 0] if until.ndim else np.full(num_blocks, until),
        dropped=np.zeros(num_blocks, np.int32),
        **{name: lay_out(rows) for name, rows in rounds.items()},
    )
    return Block(won.shape[1], **jax.tree.map(checks.to_device, blocks))


def with_calendar(blocks: Block, calendar: Any, num_episodes: int) -> Block:
    """`calendar` has a row for each episode, with the three numbers of `Block.calendar`."""
    rows = checks.finite("calendar", calendar, at_least=0)
    if rows.shape != (num_episodes, 3):
        raise ValueError(f"calendar: got shape {rows.shape}, expected ({num_episodes}, 3).")
    rows = np.pad(rows, ((0, -num_episodes % blocks.width), (0, 0)))
    return blocks.replace(
        calendar=checks.to_device(rows.reshape(-1, blocks.width, 3).swapaxes(1, 2))
    )


def _flags(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = checks.numeric(name, value)
    if array.dtype != bool:
        array = checks.numeric(name, array)
        checks.require(name, array, (array == 0) | (array == 1), "true or false (1 or 0)")
    return array.astype(bool, copy=False)


def _times(name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times in float64, and rounded down to the working type so that none changes its round."""
    exact = checks.numeric(name, value, np.float64)
    time = checks.finite(name, exact)
    return exact, np.where(time > exact, np.nextafter(time, time.dtype.type(-np.inf)), time)


def _checked_rounds(won: np.ndarray, optional: dict[str, Any]) -> dict[str, np.ndarray]:
    rounds = {}
    for name, value in optional.items():
        if value is None:
            continue
        if name in ("held_out", "has_auction"):
            array = _flags(name, value)
        elif name == "auction_time":
            array = _times(name, value)[1]
        else:
            array = checks.finite(name, value, at_least=0)
        if array.shape != won.shape:
            raise ValueError(f"{name}: got shape {array.shape}, expected {won.shape}, as won has.")
        rounds[name] = array
    if "held_out" in rounds:
        checks.require("won", won, ~(won & rounds["held_out"]), "false where held_out is true")
    if "has_auction" in rounds:
        checks.require("won", won, ~won | rounds["has_auction"], "false where has_auction is false")
    if "auction_time" in rounds:
        time = rounds["auction_time"]
        inside = np.floor(time) == np.arange(1, won.shape[1] + 1)
        checks.require("auction_time", time, inside | ~won, "in [h, h + 1) for round h")
        on_the_round = np.arange(1, won.shape[1] + 1, dtype=time.dtype)
        rounds["auction_time"] = np.where(inside, time, on_the_round)
        if np.all(rounds["auction_time"] == on_the_round):
            del rounds["auction_time"]
    return rounds


def _checked_events(
    episode: Any, time: Any, num_episodes: int, exact_until: Any, until: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    index = checks.numeric("episode", episode, np.float64)
    exact, time = _times("time", time)
    if index.ndim != 1 or index.shape != time.shape:
        raise ValueError(
            f"episode and time: got shapes {index.shape} and {time.shape}, expected two flat "
            "arrays with one entry per conversion."
        )
    in_range = (index >= 0) & (index < num_episodes) & (index == np.floor(index))
    checks.require("episode", index, in_range, f"a row index of won, from 0 to {num_episodes - 1}")
    episode = index.astype(np.int64)
    checks.require("time", exact, exact >= 1, "at least 1, the time of the first round")
    exact_until = np.asarray(exact_until, np.float64)
    if until.ndim:
        exact_until, until = exact_until[episode], until[episode]
    checks.require("time", exact, exact < exact_until, "before observed_until")
    return episode, np.minimum(time, np.nextafter(until, until.dtype.type(0)))


def event_order(episode: np.ndarray, time: np.ndarray) -> np.ndarray:
    """By episode, then time: how complex numbers sort. A stable sort is fast on near order."""
    return np.argsort(episode + 1j * time.astype(np.float64), kind="stable")


def _paginate(
    episode: np.ndarray, time: np.ndarray, source: np.ndarray | None, width: int, num_blocks: int
) -> dict[str, Any]:
    """The fields of `Block` that hold these sorted conversions.

    Sizes are powers of two, so that data sets of one size mostly share their compiled programs.
    Data sets of any size do if each block has its own pages, so a pool is the exception.
    """
    block = episode // width
    counts = np.bincount(block, minlength=num_blocks)
    most, slots = page_shape(power_of_two(max(counts.max(), width)))
    pages = (-(-counts // slots)).astype(np.int32)
    place = np.arange(len(episode)) - (np.cumsum(counts) - counts)[block]
    columns = {"owner": (episode % width).astype(np.int16), "time": time, "source": source}

    def lay_out(first_page: np.ndarray, *shape: int) -> dict[str, Any]:
        position = first_page[block] * slots + place
        laid: dict[str, Any] = dict.fromkeys(columns)
        for name, values in columns.items():
            if values is not None:
                laid[name] = np.full((*shape, slots), np.inf if name == "time" else 0, values.dtype)
                laid[name].reshape(-1)[position] = values
        return laid

    if num_blocks * most <= _MOST_PADDING * np.maximum(pages, 1).sum():
        return lay_out(most * np.arange(num_blocks), num_blocks, most) | {"pages": pages}
    first_page = np.cumsum(pages, dtype=np.int64) - pages
    pool = Pool(most, **lay_out(first_page, power_of_two(pages.sum())))
    return {
        "owner": np.zeros((num_blocks, 0, slots), np.int16),
        "time": np.zeros((num_blocks, 0, slots), time.dtype),
        "pages": pages,
        "pool": pool,
        "first_page": first_page.astype(np.int32),
    }
