"""The total effect's bias and coverage, on data that the package's simulator did not make."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import ib_jax as ib
from benchmarks import common
from tests.demand import make

SEEDS, EFFECT, DAY = 100, 0.1, 86_400
USERS = {10: 8000, 30: 3000}  # By horizon.


def _fitted(data: Any, options: Any, seed: int, horizon: int, effect: float) -> tuple[Any, float]:
    episodes, truth = make(seed, USERS[horizon], horizon, effect, **data)
    return ib.fit(episodes, **options), truth


def _trial(seed: int, horizon: int, effect: float) -> tuple[Any, float]:
    """One impression for half of the users. All conversions fall evenly over the horizon."""
    random, users = np.random.default_rng(seed), USERS[horizon]
    held, time = random.random(users) < 0.5, DAY * (19_800 + random.random(users))
    buyer = np.repeat(np.arange(users), random.poisson(0.1 + effect * ~held))
    auctions = {"user": np.arange(users), "time": time, "won": ~held, "held_out": held}
    bought = {"user": buyer, "time": time[buyer] + horizon * DAY * random.random(len(buyer))}
    logs = ib.read_logs(auctions, bought, round_length="1d", horizon=horizon)
    return ib.advise(logs, 1.0).estimate, effect * np.mean(~held)


def _fit(options: Any, **data: float) -> Callable[..., tuple[Any, float]]:
    return functools.partial(_fitted, data, options)


FLEXIBLE = {"organic": "flexible"}
CASES = {
    "Constant demand: `organic=True`": _fit({"organic": True}),
    'Buying while online: `"flexible"`': _fit(FLEXIBLE, echo=0.05),
    'Users differ and fade: `"flexible"`': _fit(
        FLEXIBLE, organic=0.1, spread=1, pricier=0.5, fade=0.75
    ),
    'Delays of minutes and days: `"auto"`': _fit({"delay": "auto", "organic": True}, quick=0.4),
    "A trial with one impression: `advise`": _trial,
}


def _run(name: str, seed: int, horizon: int, effect: float) -> tuple[float, float, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ib.FitWarning)
        found, truth = CASES[name](seed, horizon, effect)
    return float(found.effect) - truth, float(found.effect_se), truth


def _cells(name: str, horizon: int) -> list[str]:
    runs, seeds = [], common.size(SEEDS)
    for effect in (0, EFFECT):
        # Each effect has seeds of its own, so that the two columns are independent.
        cases = [(name, seed + seeds * len(runs), horizon, effect) for seed in range(seeds)]
        runs.append(np.transpose(common.on_every_core(_run, cases)))
    effect, cells = runs[1][2].mean(), []
    for error, se, _ in runs:
        cells += (
            f"{error.mean() / effect:+.1%} ± {error.std(ddof=1) / seeds**0.5 / effect:.1%}",
            f"{np.mean(abs(error) <= 1.96 * se):.0%}",
        )
    return [f"{effect:.2f}", *cells]


def coverage() -> None:
    rows = []
    for horizon in USERS:
        for name in CASES:
            rows.append((name, horizon, *_cells(name, horizon)))
            print(rows[-1], flush=True)
    header = "Data, and the call", "H", "Effect", "Bias at 0", "Covered", "Bias", "Covered"
    common.publish("estimators.md", "totals", common.table(header, rows))


PARTS = (coverage,)
