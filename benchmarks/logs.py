"""From logs to bids: how right the advice is where the truth is known, and how fast."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import polars as pl

import ib_jax as ib
from benchmarks import common
from tests.world import BUSY, World, advised, flat, oracle

WORLDS = {
    "Mixed delays": {},
    "Buying while online": {"activity_bias": 0.015, "weekly": 0.5},
    "The same, no effect": {"activity_bias": 0.015, "weekly": 0.5, "effect": 0},
    "Two segments": {"segments": (0.5, 1.5)},
    "Prices on wins only": {"losing_prices": False},
    "Users held out": {"holdout_users": 0.2},
    "Days held out": {"holdout_days": 0.2},
    "Auctions held out": {"holdout_auctions": 0.2},
    "One delay, buying while online, prices on wins only": {
        "quick": 0,
        "activity_bias": 0.012,
        "weekly": 0.3,
        "losing_prices": False,
    },
}
SEEDS, HORIZON, ROWS = 10, 10, 10_000_000


def _run(world: World) -> list[float]:
    """A gain that is withheld counts as an interval that misses."""
    *logs, truth = world.logs()
    by = "segment" if len(world.segments) > 1 else None
    logs = ib.read_logs(*logs, round_length="1d", horizon=HORIZON, by=by)
    advice = ib.advise(logs, world.value)
    rule, logged = advised(advice, by_segment=bool(by)), flat(world.bid)
    earned, price = world.score(rule), world.auctions["price"]
    gain, (claimed, low, high, _) = earned - world.score(logged), advice.gain or [np.nan] * 4
    effect, se = float(advice.estimate.effect), float(advice.estimate.effect_se)
    if world.effect:
        share = earned / world.best(oracle)[0]
    else:
        share = price[world.play(rule)[0]].sum() / price[world.play(logged)[0]].sum()
    return [truth, effect, abs(effect - truth) < 1.96 * se, share, gain, claimed, low < gain < high]


def busy() -> None:
    rows, seeds = [], common.size(SEEDS)
    for k, (name, options) in enumerate(WORLDS.items()):
        worlds = (
            World(seed=k * seeds + i, **BUSY | {"quick": 0.4} | options) for i in range(seeds)
        )
        truth, effect, covers, share, gain, claimed, gain_covers = np.transpose(
            common.on_every_core(_run, [(world,) for world in worlds])
        )
        earns = f"{share.mean():.1%} ({share.min():.1%})"
        rows.append(
            [
                name,
                *(f"{x.mean():.3f}" for x in (truth, effect)),
                int(covers.sum()),
                earns if truth.any() else f"Spends {share.mean():.1%}",
                *(f"{np.nanmean(x):.2f}" for x in (gain, claimed)),
                int(gain_covers.sum()),
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = "World", "True effect", "Found", "Covered", "Earns", "True gain", "Claimed", "Covered"
    common.publish("logs.md", "busy", common.table(header, rows))


def _write(folder: str, rows: int) -> None:
    """Logs with only the usual columns, so that the end of observation has to be inferred."""
    model, paths = ib.example_model(f"organic-{HORIZON}"), [Path(folder, x) for x in ("a", "c")]
    episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.25), rows // HORIZON)
    ib.write_logs(episodes, model.auction, *paths)
    log = pl.read_csv(paths[0], infer_schema=False)
    log.drop("watched_after", "ib_jax_format").write_csv(paths[0])


def _time_fit(folder: str, root: Path) -> str:
    # A child's own count of its peak memory starts from that of this process.
    program = (
        "import sys; from ib_jax.cli.main import main; main(sys.argv[1:]); "
        "print(open('/proc/self/status').read())"
    )
    flags = f"fit --auctions a --conversions c --round-length 1d --horizon {HORIZON} --value 1"
    before, start = os.times(), time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:
        printed = subprocess.run(
            [sys.executable, "-c", program, *flags.split()],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(root), "JAX_COMPILATION_CACHE_DIR": cache},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    seconds, processor = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
    peak = int(re.findall(r"VmHWM:\s*(\d+)", printed)[0]) / 2**20
    print(f"{root}: {seconds:.0f} s by the clock")
    return f"{processor:.0f} s of processor time and {peak:.1f} GiB"


def speed() -> None:
    """With an empty cache, on Linux. The release in $IB_JAX_RELEASE, if any, is only printed."""
    rows = common.size(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        _write(folder, rows)
        ours = _time_fit(folder, Path(ib.__file__).parents[1])
        if release := os.environ.get("IB_JAX_RELEASE"):
            print(f"The release takes {_time_fit(folder, Path(release).resolve())}.")
    text = f"`ib-jax fit` takes {ours} on {rows:,} auctions of `organic-10` ({common.hardware()})."
    common.publish("logs.md", "speed", text)


PARTS = busy, speed
