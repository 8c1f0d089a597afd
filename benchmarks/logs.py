"""The path from logs to bids: its cost, its round trip, and the coverage of its intervals.

python benchmarks/logs.py speed [--rows 2500000 10000000] [--shuffled]
python benchmarks/logs.py round-trip
python benchmarks/logs.py coverage [--runs 200] [--cases ...]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

import ib_jax as ib

HORIZON = 10
# The users in each log, the logged bids, and the share of rounds that are held out.
CASES = {
    "flat": (20_000, "flat", None),
    "small": (2_000, "flat", None),
    "optimal": (20_000, "optimal", None),
    "holdout": (20_000, "flat", 0.2),
}


def simulate_logs(
    folder: Path, users: int, bids: str = "flat", holdout: float | None = None, seed: int = 0
) -> tuple[ib.Model, jax.Array, ib.Episodes]:
    model = ib.example_model(f"organic-{HORIZON}")
    policy = ib.policies.flat(model, 0.25) if bids == "flat" else ib.plan(model).policy
    episodes = ib.simulate(jax.random.key(seed), model, policy, users, holdout=holdout)
    ib.write_logs(episodes, model.auction, *paths(folder))
    return model, policy, episodes


def paths(folder: Path) -> tuple[Path, Path]:
    return folder / "auctions.csv", folder / "conversions.csv"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def write_large(folder: Path, rows: int, shuffled: bool) -> None:
    """Logs with only the usual columns, so that the end of observation has to be inferred."""
    simulate_logs(folder, rows // HORIZON)
    for path in paths(folder):
        log = pl.read_csv(path, infer_schema=False)
        log = log.drop("watched_after", "ib_jax_format", strict=False)
        if shuffled:
            log = log.with_columns(pl.col("user").hash().cast(pl.String))
            log = log.sample(fraction=1, shuffle=True, seed=0)
        log.write_csv(path)


def time_polars(folder: Path, parse_times: bool) -> float:
    def read() -> None:
        for path in paths(folder):
            pl.read_csv(path, try_parse_dates=parse_times, schema_overrides={"user": pl.String})

    return min(timed(read)[0] for _ in range(2))


def time_ours(folder: Path) -> dict[str, float]:
    reading, logs = timed(lambda: ib.read_logs(*paths(folder), round_length="1d", horizon=HORIZON))
    packing, episodes = timed(lambda: logs.episodes)
    fitting, _ = timed(lambda: ib.fit(episodes, organic=True))
    refitting, _ = timed(lambda: ib.fit(episodes, organic=True))
    advising, _ = timed(lambda: ib.advise(logs, 1.0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "read": reading + packing,
        "fit": fitting,
        "all": reading + packing + fitting - refitting + advising,
        "GiB": peak / (2**30 if sys.platform == "darwin" else 2**20),
    }


def speed(sizes: list[int], shuffled: bool) -> None:
    """Each step has a new process, so times include compilation and the peak memory is its own."""
    print("Seconds. 'all' is reading, fitting, planning and the cross-fitted gain.")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for rows in sizes:
            with tempfile.TemporaryDirectory() as name:
                pool.apply(write_large, (Path(name), rows, shuffled))
                figures = {
                    "polars": pool.apply(time_polars, (Path(name), False)),
                    "polars with times": pool.apply(time_polars, (Path(name), True)),
                    **pool.apply(time_ours, (Path(name),)),
                }
            floor = figures["polars"] + figures["fit"]
            figures["(read + fit) / (polars + fit)"] = (figures["read"] + figures["fit"]) / floor
            figures["all / (polars + fit)"] = figures["all"] / floor
            print(f"{rows:,} rows: " + ", ".join(f"{k} {v:.2f}" for k, v in figures.items()))


def round_trip(folder: Path) -> None:
    *_, episodes = simulate_logs(folder, 100_000)
    logs = ib.read_logs(*paths(folder), round_length="1d", horizon=HORIZON)
    direct, read = ib.fit(episodes, organic=True), ib.advise(logs, 1.0).estimate
    print(f"Largest difference in beta: {np.abs(direct.beta - read.beta).max():.2g}")


def coverage(folder: Path, cases: list[str], runs: int) -> None:
    """The truth is the exact gain of the recommended bids under the model that made the logs."""
    for case in cases:
        results = []
        for seed in range(runs):
            model, logged, _ = simulate_logs(folder, *CASES[case], seed)
            advice = ib.advise(
                ib.read_logs(*paths(folder), round_length="1d", horizon=HORIZON), 1.0
            )
            if advice.gain is None:  # A check failed by chance.
                continue
            truth = ib.evaluate(model, advice.policy) - ib.evaluate(model, logged)
            results.append((float(truth), *advice.gain[:3]))
        truth, estimate, low, high = np.transpose(results)
        print(
            f"{case}: true gain {truth.mean():.4f}, estimated {estimate.mean():.4f}, half-width "
            f"{np.median(high - low) / 2:.4f}; of {len(low)} intervals, {(low > truth).sum()} lie "
            f"above the truth and {(high < truth).sum()} below",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=["speed", "round-trip", "coverage"])
    parser.add_argument("--rows", type=int, nargs="+", default=[2_500_000, 10_000_000])
    parser.add_argument("--shuffled", action="store_true", help="long ids, rows in random order")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if args.what == "speed":
            speed(args.rows, args.shuffled)
        elif args.what == "round-trip":
            round_trip(Path(name))
        else:
            coverage(Path(name), args.cases, args.runs)


if __name__ == "__main__":
    main()
