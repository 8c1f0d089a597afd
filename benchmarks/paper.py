"""The paper's claims, put to the test."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

import ib_jax as ib
from benchmarks import common
from benchmarks.baselines.last_touch import LastTouchQ
from ib_jax import plots
from ib_jax.cli.common import simple_policies
from ib_jax.estimators.pamm.history_match import history_contrasts
from ib_jax.learners import LikelihoodUcb, PammUcb
from ib_jax.studies.results import mean_interval

SEEDS = 6
PAGE = "experiments.md"


def _power_laws(
    name: str,
    labels: tuple[str, str],
    x: Any,
    curves: Mapping[str, Any],
    remark: tuple[str, Callable[[np.ndarray], str]],
    start: int = 0,
) -> None:
    """Plot each [seeds, len(x)] curve, and publish its log-log slope from `x[start]` on.

    `remark` is the last column's title, and its text from the seeds' last values.
    """
    figure, rows = plots.new_figure(), []
    axes = figure.axes[0]
    for label, values in curves.items():
        (line,) = axes.loglog(x, np.mean(values, axis=0), "o-", markersize=3, label=label)
        axes.fill_between(
            x,
            np.min(values, axis=0),
            np.max(values, axis=0),
            color=line.get_color(),
            alpha=0.2,
            lw=0,
        )
        slope, low, high = mean_interval(
            np.polyfit(np.log(x[start:]), np.log(values).T[start:], 1)[0]
        )
        rows.append(
            (
                label,
                f"{slope:.2f} ({low:.2f} to {high:.2f})",
                f"{np.mean(values, axis=0)[-1]:,.4g}",
                remark[1](np.asarray(values)[:, -1]),
            )
        )
    axes.set(xlabel=labels[0], ylabel=labels[1])
    if x[-1] / x[0] < 100:
        axes.set_xticks(x, [str(value) for value in x])
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    _publish(
        name,
        figure,
        common.table(("", "Exponent (95% interval)", f"At {x[-1]:,}", remark[0]), rows),
    )


def _claim(text: str) -> tuple[str, Callable[[np.ndarray], str]]:
    return "The paper", lambda _: text


def _publish(name: str, figure: Any, text: str) -> None:
    plots.save_figure(figure, common.DOCS / f"figures/{name}.png")
    common.publish(PAGE, name, f"![{name.replace('_', ' ')}](figures/{name}.png)\n\n{text}")


def _regret(model: ib.Model, make: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    result = ib.study(jax.random.key(0), {"": model}, {"": make}, count, SEEDS, common.mesh())
    return result.episodes, np.array(list(result.regret.values()))


def _in_batches(
    model: ib.Model, learner: Any, count: int, batch_size: int | None = None
) -> list[Any]:
    return [
        ib.learn(jax.random.key(seed), model, learner, count, batch_size=batch_size)
        for seed in range(SEEDS)
    ]


def error_against_episodes() -> None:
    sizes, curves = np.array([2**14, 2**16, 2**18, 2**20]), {}
    for name, estimators in {
        "fatigue-10": {"Algorithm 1": ib.pamm, "fit": ib.fit},
        "fatigue-50": {
            "Algorithm 1": ib.pamm,
            "state-matched, pooled": lambda e: ib.pamm(e, "state", True),
        },
    }.items():
        model = common.model(name)
        policy = ib.policies.flat(model, 0.25)
        cells = np.asarray(ib.outcomes(model, policy).win_probability > 0.005)
        for seed in range(SEEDS):
            for k, size in enumerate(sizes):
                episodes = ib.simulate(
                    jax.random.key(10 * seed + k), model, policy, size, common.mesh()
                )
                for label, estimator in estimators.items():
                    estimate = estimator(episodes)
                    beta = np.where(estimate.identified, np.clip(estimate.beta, 0, 1), 0.5)
                    errors = curves.setdefault(
                        f"{label}, H = {model.horizon}", np.zeros((SEEDS, len(sizes)))
                    )
                    errors[seed, k] = np.sqrt(np.mean(np.asarray(beta - model.beta)[cells] ** 2))
    _power_laws(
        "error_against_episodes", ("episodes", "RMSE of beta"), sizes, curves, _claim("-0.5")
    )


def matches_by_round() -> None:
    model, figure, rows = common.model("fatigue-50"), plots.new_figure(), []
    axes = figure.axes[0]
    for count in (10**4, 10**5, 10**6, 4 * 10**6):
        episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.25), count)
        sums = history_contrasts(episodes._stack)
        matched = np.asarray(2 * sums.weight.sum(axis=1) / sums.wins.sum(axis=1))
        axes.semilogy(
            np.arange(1, 51), np.where(matched > 0, matched, np.nan), label=f"{count:,} episodes"
        )
        rows.append(
            (
                f"{count:,}",
                *(f"{matched[h - 1]:.2g}" for h in (10, 20, 30, 40)),
                np.argmax(matched < 0.01) + 1,
            )
        )
    axes.set(xlabel="round", ylabel="matched weight per win", xlim=(1, 50))
    axes.grid(alpha=0.3)
    axes.legend()
    header = "Episodes", "Round 10", "Round 20", "Round 30", "Round 40", "First round below 0.01"
    _publish("matches_by_round", figure, common.table(header, rows))


def regret_against_episodes() -> None:
    model, count, curves = common.model("fatigue-10"), 2**20, {}
    for label, make in {
        "PammUcb, the theorem's constants": PammUcb.from_theorem,
        "PammUcb": PammUcb,
        "LikelihoodUcb": LikelihoodUcb,
    }.items():
        episodes, curves[label] = _regret(model, make, count)
    runs = _in_batches(model, LastTouchQ(model.campaign, count), count, 512)
    curves["Q-learning on last touch"] = np.array([run.regret for run in runs])
    shown = episodes >= 256
    curves, episodes = {label: curve[:, shown] for label, curve in curves.items()}, episodes[shown]
    start = int(np.searchsorted(episodes, 2**16))
    _power_laws(
        "regret_against_episodes",
        ("episodes", "cumulative regret"),
        episodes,
        curves,
        _claim("at most 0.5"),
        start,
    )


def regret_against_horizon() -> None:
    horizons = np.array([5, 10, 20, 40])
    curves = {
        make.__name__: np.transpose(
            [_regret(common.model(f"fatigue-{h}"), make, 2**18)[1][:, -1] for h in horizons]
        )
        for make in (PammUcb, LikelihoodUcb)
    }
    _power_laws(
        "regret_against_horizon",
        ("rounds, H", "regret after 262,144 episodes"),
        horizons,
        curves,
        _claim("at most 2"),
    )


def regret_against_bids() -> None:
    model, sizes, count = common.model("fatigue-10"), np.array([11, 31, 101, 301, 1001]), 2**16

    def against_the_grid(learner: Any, bids: int, batch_size: int | None = None) -> list[float]:
        lost = float(ib.plan(model).value - ib.plan(model, np.linspace(0, 1, bids)).value)
        return [
            run.regret[-1] - lost * count for run in _in_batches(model, learner, count, batch_size)
        ]

    curves = {
        make.__name__: np.transpose(
            [
                against_the_grid(make(model.campaign, count, bids=np.linspace(0, 1, k)), k)
                for k in sizes
            ]
        )
        for make in (PammUcb, LikelihoodUcb)
    }
    generic = functools.partial(LastTouchQ, model.campaign, count)
    curves["Q-learning on last touch"] = np.transpose(
        [against_the_grid(generic(bids=k), k, 512) for k in sizes]
    )
    _power_laws(
        "regret_against_bids",
        ("bids on the grid", "regret after 65,536 episodes"),
        sizes,
        curves,
        _claim("0 for PammUcb"),
    )


def _best_blind_value(model: ib.Model) -> float:
    """Of one table for all kinds, found by ascent from the mean plan and from three kinds' own."""
    tables = np.asarray(ib.plan(model).policy)
    loss = jax.jit(jax.value_and_grad(lambda bids: -ib.evaluate(model, bids.reshape(shape))))
    shape, order = tables.shape[1:], np.argsort(tables.sum(axis=(1, 2)))
    starts = tables.mean(axis=0), *tables[order[[0, len(order) // 2, -1]]]
    return -min(
        minimize(
            lambda bids: tuple(np.asarray(x, float) for x in loss(bids)),
            start.ravel(),
            jac=True,
            bounds=[(0, 1)] * start.size,
        ).fun
        for start in starts
    )


def regret_with_features() -> None:
    model, count = common.model("features-10"), 300_000
    learners = {
        "LikelihoodUcb": LikelihoodUcb(model.campaign, count),
        "LikelihoodUcb, blind to features": LikelihoodUcb(
            model.campaign.replace(features=None), count
        ),
        "PammUcb, which is blind": PammUcb(model.campaign, count),
    }
    runs = {label: _in_batches(model, learner, count) for label, learner in learners.items()}
    episodes, optimum = runs["LikelihoodUcb"][0].episodes, float(ib.plan(model).value)
    curves = {label: np.array([run.regret for run in found]) for label, found in runs.items()}
    lost = optimum - _best_blind_value(model)
    curves["The best table that ignores features"] = np.tile(lost * episodes, (SEEDS, 1))
    shown = episodes >= 256
    _power_laws(
        "regret_with_features",
        ("episodes", "cumulative regret"),
        episodes[shown],
        {label: curve[:, shown] for label, curve in curves.items()},
        ("Of the optimum", lambda last: common.spread(last / (optimum * count), ".2%")),
        int(np.searchsorted(episodes[shown], 2**14)),
    )


def _with_features(count: int) -> ib.Model:
    """`features-10`, with each of its two traits split into several that share its effect."""
    model, copies = common.model("features-10"), (count - 1) // 2
    beta, slope = np.asarray(model.beta), np.asarray(model.audience.price_slope)
    traits = np.random.RandomState(0).uniform(size=(200, count - 1)).round(3)

    def split(terms: np.ndarray) -> np.ndarray:
        if not copies:
            return terms[:1] + terms[1:].sum(axis=0) / 2
        return np.concatenate([terms[:1], *[terms[1:] / copies] * copies])

    audience = ib.Audience(np.c_[np.ones(200), traits], price_slope=split(slope))
    return model.replace(beta=split(beta), audience=audience)


def regret_against_features() -> None:
    sizes, count, regrets = np.array([1, 3, 5, 9]), 300_000, []
    for size in sizes:
        model = _with_features(size)
        runs = _in_batches(model, LikelihoodUcb(model.campaign, count), count)
        regrets.append([run.regret[-1] for run in runs])
    earned = count * float(runs[0].optimum)
    _power_laws(
        "regret_against_features",
        ("features, d", "regret after 300,000 episodes"),
        sizes,
        {"LikelihoodUcb": np.transpose(regrets)},
        ("Of the optimum", lambda last: common.spread(last / earned, ".2%")),
    )


def gain_from_planning() -> None:
    names = "fatigue-10", "fatigue-50", "rough-50", "first-price-10", "ipinyou-50", "sparse-20"
    models = [common.model(name) for name in names]
    shares = [
        {label: value / float(ib.plan(m).value) for label, value in simple_policies(m).items()}
        for m in models
    ]
    figure = plots.new_figure()
    axes = figure.axes[0]
    for k, label in enumerate(shares[0]):
        axes.barh(
            np.arange(len(names)) + 0.27 * (k - 1),
            [100 * row[label] for row in shares],
            0.25,
            label=label,
        )
    axes.set(
        xlabel="utility, % of the plan's",
        xlim=(0, 100),
        yticks=range(len(names)),
        yticklabels=names,
    )
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3)
    rows = [
        (f"`{name}`", *(f"{value:.1%}" for value in row.values()))
        for name, row in zip(names, shares, strict=True)
    ]
    _publish(
        "gain_from_planning", figure, common.table(("Model", *map(str.capitalize, shares[0])), rows)
    )


PARTS = (
    error_against_episodes,
    matches_by_round,
    regret_against_episodes,
    regret_against_horizon,
    regret_against_bids,
    regret_with_features,
    regret_against_features,
    gain_from_planning,
)
