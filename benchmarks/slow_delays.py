"""Coverage of the total effect when its delay is unknown, on data that no test uses."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ib_jax as ib
from benchmarks import common

SEEDS, USERS, HORIZON, UNTIL, DAY = 100, 8000, 10, 21.0, 86_400
ORGANIC, HOLDOUT = 0.05, 0.3
DELAYS = 0.3, 1.5, 6.0  # Means, in rounds.
EFFECTS = {"Weak": 0.025, "Strong": 0.25}  # Of a first impression.


class Trial(NamedTuple):
    """[N, H] auctions and [E] conversions. Times are in rounds."""

    time: np.ndarray
    won: np.ndarray
    held: np.ndarray
    buyer: np.ndarray
    bought: np.ndarray
    truth: float

    def episodes(self) -> ib.Episodes:
        known = {"held_out": self.held, "observed_until": UNTIL, "auction_time": self.time}
        return ib.Episodes.from_events(self.won, self.buyer, self.bought, **known)

    def logs(self) -> Any:
        start = DAY * (19_800.0 + np.arange(USERS) % 14)
        user = np.arange(USERS).repeat(HORIZON)
        auctions = {
            "user": user,
            "time": start[user] + DAY * self.time.ravel(),
            "won": self.won.ravel(),
            "watched_before": DAY * (self.time[user, 0] - 1),
            "watched_after": DAY * (UNTIL - self.time[user, 0]),
        }
        conversions = {"user": self.buyer, "time": start[self.buyer] + DAY * self.bought}
        return ib.read_logs(auctions, conversions, round_length="1d", horizon=HORIZON)


def draw(seed: int, effect: float, delay: float, holdout: float = 0.0) -> Trial:
    """Half of the auctions are won. An ad g rounds after the last has g / (g + 1) of `effect`."""
    random, shape = (
        np.random.default_rng([seed, round(1000 * effect), round(10 * delay)]),
        (USERS, HORIZON),
    )
    rounds = np.arange(1, HORIZON + 1)
    time, held = rounds + random.beta(2, 5, shape), random.random(shape) < holdout
    won = ~held & (random.random(shape) < 0.5)
    last = np.maximum.accumulate(np.pad(won * rounds, ((0, 0), (1, 0))), axis=1)[:, :-1]
    caused = effect * won * np.where(last > 0, 1 - 1 / (rounds - last + 1), 1)

    cause = np.arange(won.size).repeat(random.poisson(caused).ravel())
    anyway = np.arange(USERS).repeat(random.poisson(ORGANIC * (UNTIL - 1), USERS))
    bought = time.ravel()[cause] + random.exponential(delay, len(cause))
    bought = np.append(bought, random.uniform(1, UNTIL, len(anyway)))
    buyer, seen = np.append(cause // HORIZON, anyway), bought < UNTIL
    return Trial(time, won, held, buyer[seen], bought[seen], caused.sum() / USERS)


ESTIMATORS: dict[str, Callable[[Trial], ib.Estimate]] = {
    "`fit`, `organic=True`": lambda trial: ib.fit(trial.episodes(), organic=True),
    '`fit`, `"flexible"`': lambda trial: ib.fit(trial.episodes(), organic="flexible"),
    "`fit_holdout`": lambda trial: ib.fit_holdout(trial.episodes()),
    "`advise`": lambda trial: ib.advise(trial.logs(), 1.0).estimate,
}


def run(name: str, seed: int, effect: float, delay: float) -> tuple[float, float, float]:
    """The truth, the estimate and its standard error."""
    trial = draw(seed, effect, delay, HOLDOUT * ("holdout" in name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ib.FitWarning)
        found = ESTIMATORS[name](trial)
    return trial.truth, float(found.effect), float(found.effect_se)


def coverage() -> None:
    """With no effect there is no delay, so one cell stands for all three."""
    cases = [("None", 0.0, 0.0), *((*x, delay) for x in EFFECTS.items() for delay in DELAYS)]
    rows, seeds = [], range(common.size(SEEDS))
    for name in ESTIMATORS:
        for label, effect, delay in cases:
            runs = common.on_every_core(run, [(name, seed, effect, delay) for seed in seeds])
            truth, found, se = np.transpose(runs)
            covered = np.mean(abs(found - truth) <= 1.96 * se)
            figures = (f"{x:.3f}" for x in (truth.mean(), found.mean(), 2 * 1.96 * np.median(se)))
            rows.append((name, label, delay or "Any", *figures, f"{covered:.0%}"))
            print(rows[-1], flush=True)
    header = "Estimator", "Effect", "Mean delay", "True total", "Found", "Width", "Covered"
    common.publish("estimators.md", "slow_delays", common.table(header, rows))


PARTS = (coverage,)
