"""The estimators' error, and how often their intervals cover."""

import itertools
import warnings
from collections.abc import Iterator
from time import process_time
from typing import Any

import jax
import numpy as np

import ib_jax as ib
from benchmarks import common

WELL_OBSERVED = 1000


def _runs(
    model: ib.Model, count: int, seeds: int, share: float = 0.25, **options: Any
) -> Iterator[ib.Episodes]:
    policy = ib.policies.flat(model, share * model.max_bid)
    for seed in range(seeds):
        yield ib.simulate(jax.random.key(seed), model, policy, count, common.mesh(), **options)


def _true_effect(model: ib.Model, estimate: ib.Estimate, count: int) -> float:
    return float((estimate.wins * model.beta).sum()) / count


def error() -> None:
    model = common.model("fatigue-50")
    estimators = {
        "`pamm(e)`, Algorithm 1": ib.pamm,
        '`pamm(e, "state")`': lambda episodes: ib.pamm(episodes, "state"),
        '`pamm(e, "state", pool_rate=True)`': lambda episodes: ib.pamm(episodes, "state", True),
        "`fit(e)`": ib.fit,
    }
    results: dict[str, list[tuple[float, int, int]]] = {name: [] for name in estimators}
    for episodes in _runs(model, 10**6, 5):
        for name, estimator in estimators.items():
            estimate = estimator(episodes)
            cells, known = (
                np.asarray(estimate.wins >= WELL_OBSERVED),
                np.asarray(estimate.identified),
            )
            beta = (
                np.where(known, np.clip(estimate.beta, 0, 1), 0.5)
                if (cells & ~known).any()
                else estimate.beta
            )
            rmse = np.sqrt(np.mean(np.asarray(beta - model.beta)[cells] ** 2))
            results[name].append((rmse, (cells & ~known).sum(), cells.sum()))
    rows = []
    for name, values in results.items():
        rmse, undefined, cells = np.transpose(values)
        rows.append(
            (name, common.spread(rmse, ".4f"), f"{undefined.mean():.0f} of {cells.mean():.0f}")
        )
    common.publish(
        "estimators.md",
        "error",
        common.table(("Estimator", "RMSE of beta", "Cells not identified"), rows),
    )


def coverage() -> None:
    rows = []
    for name, count, seeds in [
        ("rough-10", 100_000, 50),
        ("organic-10", 100_000, 50),
        ("sparse-20", 300_000, 24),
    ]:
        model, covered = common.model(name), []
        for episodes in _runs(model, count, seeds):
            estimates = (
                ib.fit(episodes, organic=bool(model.organic_rate > 0)),
                ib.pamm(episodes, "state", True),
            )
            covered.append(
                [
                    np.mean(
                        np.asarray(abs(e.beta - model.beta) <= 1.96 * e.beta_se)[
                            (e.wins >= WELL_OBSERVED) & e.identified
                        ]
                    )
                    for e in estimates
                ]
            )
        mean, se = np.mean(covered, axis=0), np.std(covered, axis=0, ddof=1) / seeds**0.5
        rows.append(
            (
                f"`{name}`",
                f"{seeds} of {count:,}",
                *(f"{m:.1%} ± {s:.1%}" for m, s in zip(mean, se, strict=True)),
            )
        )
    common.publish(
        "estimators.md",
        "coverage",
        common.table(("Model", "Runs", "`fit`", "State-matched, pooled `pamm`"), rows),
    )


def real_delays() -> None:
    seconds = np.loadtxt(common.reference("data/criteo-search-delays.csv"), skiprows=1)
    model, count, until = common.model("organic-10").replace(observed_until=45.0), 300_000, 45
    found: dict[str, list[float]] = {}
    for seed, simulated in enumerate(
        _runs(model.replace(delay=ib.delays.Exponential(1e3)), count, 5)
    ):
        (episode, time), source = simulated.events(), simulated.sources()
        lags = np.random.default_rng(seed).choice(seconds[seconds >= 0], len(time)) / 86400
        time = np.where(source > 0, source + lags, time)
        episodes = ib.Episodes.from_events(
            simulated.won, episode[time < until], time[time < until], observed_until=until
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ib.FitWarning)
            exponential = ib.fit(episodes, organic=True)
        assert any("does not fit" in str(warning.message) for warning in caught)
        for name, estimate in {
            '`fit(e, "histogram", organic=True)`': ib.fit(episodes, "histogram", organic=True),
            "`fit(e, organic=True)`, which warns": exponential,
            "`pamm(e)`": ib.pamm(episodes),
        }.items():
            found.setdefault(name, []).append(
                float(estimate.effect) / _true_effect(model, estimate, count)
            )
    rows = [(name, common.spread(values, ".1%")) for name, values in found.items()]
    common.publish(
        "estimators.md",
        "real_delays",
        common.table(("Estimator", "Share of the true effect found"), rows),
    )


def confounding() -> None:
    base, count, seeds = common.model("organic-10"), 2_000_000, 20
    types, rows = ib.UserTypes([0.7, 0.3], organic_scale=[1, 12], price_scale=[1, 2.2]), []
    for label, model in (("As in the model", base), ("None", base.replace(beta=0 * base.beta))):
        runs = []
        for episodes in _runs(model, count, seeds, 0.3, holdout=0.2, user_types=types):
            estimate, matched = ib.fit_holdout(episodes), ib.pamm(episodes)
            truth, cells = _true_effect(model, estimate, count), estimate.wins >= WELL_OBSERVED
            covered = np.asarray(abs(estimate.beta - model.beta) <= 1.96 * estimate.beta_se)[
                cells
            ].mean()
            inside = abs(estimate.effect - truth) <= 1.96 * estimate.effect_se
            runs.append((truth, estimate.effect, inside, covered, matched.effect))
        truth, effect, inside, covered, matched = np.array(runs, float).T
        rows.append(
            (
                label,
                f"{truth.mean():.3f}",
                common.spread(effect, ".3f"),
                f"{inside.sum():.0f} of {seeds}",
                f"{covered.mean():.1%}",
                f"{np.median(matched):.3f}",
            )
        )
    header = (
        "Ads' effect",
        "True total",
        "`fit_holdout`",
        "Total covered",
        "Cells covered",
        "`pamm`, median",
    )
    common.publish("estimators.md", "confounding", common.table(header, rows))


def power() -> None:
    organic, runs, rows = common.model("organic-10"), 200, []
    kinds = ib.example_model("features-10").replace(
        delay=ib.delays.Gamma(2.0, 1.5), organic_rate=[0.05, 0.1, 0], observed_until=20
    )
    cases = [
        ("`organic-10`", organic, 20_000),
        ("With a tenth of the effect", organic.replace(beta=organic.beta / 10), 20_000),
        ("With no effect", organic.replace(beta=0 * organic.beta), 20_000),
        ("`sparse-20`", common.model("sparse-20"), 50_000),
        ("`features-10`, with Gamma delays and organic demand", kinds, 20_000),
    ]
    for (name, model, count), holdout in itertools.product(cases, (None, 0.2)):
        request = model, ib.policies.flat(model, model.max_bid / 4), count

        def one(key: Any, request: Any = request, holdout: Any = holdout) -> Any:
            episodes, model = ib.simulate(key, *request, holdout=holdout), request[0]
            estimate = (
                ib.fit_holdout(episodes, model.delay)
                if holdout
                else ib.fit(episodes, model.delay, bool(np.any(model.organic_rate)))
            )
            return estimate.effect, estimate.effect_se

        key, other = jax.random.split(jax.random.key(0))
        ib.power(key, *request, holdout), ib.replicate(other, one, 2)  # Compiles both.
        start = process_time()
        result = ib.power(key, *request, holdout)
        middle = process_time()
        effect, se = ib.replicate(other, one, runs)
        each = (process_time() - middle) / runs
        rows.append(
            (
                name,
                f"{count:,}",
                f"{holdout or 0:.0%}",
                f"{result.effect_se:.3g}",
                f"{effect.std(ddof=1):.3g}",
                f"{result.power:.0%}",
                f"{np.mean(abs(effect) > 1.96 * se):.0%}",
                f"{(middle - start) / each:.1f}",
            )
        )
        print(rows[-1], flush=True)
    header = (
        "Model",
        "Users",
        "Held out",
        "`effect_se`",
        "Seen",
        "`power`",
        "Seen",
        "Time, in studies",
    )
    common.publish("studies.md", "power", common.table(header, rows))


PARTS = error, coverage, real_delays, confounding, power
