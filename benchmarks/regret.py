"""The learners' regret, as a share of what the optimal policy earns."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

import ib_jax as ib
from benchmarks import common
from ib_jax.learners import LikelihoodUcb, PammUcb

NAMES = (
    "fatigue-10",
    "rough-10",
    "first-price-10",
    "organic-10",
    "fatigue-50",
    "rough-50",
    "ipinyou-50",
    "sparse-20",
)
GRID = tuple(itertools.product((0.03, 0.1, 0.3), (0.3, 1, 3)))


def _shares(
    model: ib.Model, learners: dict[Any, Any], count: int, seeds: Any
) -> dict[Any, list[float]]:
    named = {str(key): make for key, make in learners.items()}
    result = ib.study(jax.random.key(0), {"": model}, named, count, seeds, common.mesh())
    rows = [row for row in result.table() if row["episodes"] == count]
    return {key: [row["share"] for row in rows if row["learner"] == str(key)] for key in learners}


def benchmark_models() -> None:
    rows = []
    for name in NAMES:
        model = common.model(name)
        count = 10**5 if model.horizon == 10 else 10**6
        # Tuned for each model, on other seeds than those reported.
        grid = {(b, e): functools.partial(PammUcb, bonus=b, explore=e) for b, e in GRID}
        trials = _shares(model, grid, count, range(100, 106 if model.horizon == 10 else 102))
        best = min(trials, key=lambda setting: np.mean(trials[setting]))
        shares = _shares(
            model, {"ours": LikelihoodUcb, "tuned": grid[best], "default": PammUcb}, count, 6
        )
        print(
            name,
            {setting: round(float(np.mean(values)), 3) for setting, values in trials.items()},
            flush=True,
        )
        rows.append(
            (
                f"`{name}`",
                f"{count:,}",
                common.spread(shares["ours"], ".2%"),
                f"{common.spread(shares['tuned'], '.1%')} at {best}",
                f"{np.mean(shares['default']):.1%}",
                f"{np.mean(shares['tuned']) / np.mean(shares['ours']):.0f}",
            )
        )
    header = (
        "Model",
        "Episodes",
        "`LikelihoodUcb`",
        "`PammUcb` at its best (bonus, explore)",
        "`PammUcb`, defaults",
        "Ratio",
    )
    common.publish("learning.md", "benchmark_models", common.table(header, rows))


def _criteo_delay() -> ib.delays.Histogram:
    """In rounds of one day: half fall within an hour, and the mean is 3.3 days."""
    seconds = np.loadtxt(common.reference("data/criteo-search-delays.csv"), skiprows=1)
    days = seconds[seconds >= 0] / 86_400
    edges = np.append(0, np.geomspace(1 / 288, 1.01 * days.max(), 24))
    return ib.delays.Histogram(edges, np.histogram(days, edges)[0])


def _variants() -> dict[str, ib.Model]:
    base, organic = common.model("fatigue-10"), common.model("organic-10")
    exponential = ib.delays.Exponential
    return {
        "Delay rate 0.15": base.replace(delay=exponential(np.full(10, 0.15))),
        "Delay rate 30": base.replace(delay=exponential(np.full(10, 30.0))),
        "Delay rate 0.4, organic demand, observed until 11": organic.replace(
            delay=exponential(np.full(10, 0.4)), observed_until=11
        ),
        "Organic rate 1, which is 12 times the ads' effect": organic.replace(organic_rate=1),
        "Conversions 50 times rarer and dearer": base.replace(beta=base.beta / 50, value=50),
        "Conversions 30 times commoner and cheaper": base.replace(
            beta=base.beta * 30, value=1 / 30
        ),
        "`max_bid` 1,000": base.replace(max_bid=1000),
        "Gamma delays, shape 4 and mean 2": base.replace(delay=ib.delays.Gamma(4, 2)),
        "The Criteo delays, in rounds of one day": base.replace(delay=_criteo_delay()),
    }


def harder_models() -> None:
    rows = [
        (name, common.spread(_shares(model, {"": LikelihoodUcb}, 10**5, 6)[""], ".2%"))
        for name, model in _variants().items()
    ]
    common.publish(
        "learning.md",
        "harder_models",
        common.table(("Change to `fatigue-10`", "`LikelihoodUcb`"), rows),
    )


PARTS = benchmark_models, harder_models
