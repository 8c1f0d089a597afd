import jax
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib
from tests import demand, references
from tests.estimators import known_total


def flat_run(name, count, seed=0, bid=0.25):
    model = ib.example_model(name)
    return model, ib.simulate(jax.random.key(seed), model, ib.policies.flat(model, bid), count)


def assert_same_beta(estimate, expected):
    known = np.asarray(estimate.identified)
    assert known.sum() >= 8
    assert np.isfinite(expected[known & (np.asarray(estimate.beta_se) < 1e3)]).all()
    clear = np.abs(expected) < 30
    np.testing.assert_allclose(
        np.asarray(estimate.beta)[clear], expected[clear], rtol=2e-3, atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "count", "bid"), [("fatigue-5", 5000, 0.25), ("rough-70", 1500, 0.07)]
)
def test_it_is_algorithm_1(name, count, bid):
    _, episodes = flat_run(name, count, bid=bid)
    beta, rate = references.algorithm_1(*references.arrays(episodes))
    estimate = ib.pamm(episodes)
    assert_same_beta(estimate, beta)
    known = np.isfinite(estimate.delay_se.rate)
    assert known[rate > 1e-3][np.isfinite(rate[rate > 1e-3])].all()
    positive = known & np.isfinite(rate)
    np.testing.assert_allclose(
        np.asarray(estimate.delay.rate)[positive], rate[positive], rtol=1e-3, atol=1e-5
    )
    assert estimate.identified[-3:].any()


def test_state_matching_equals_the_loops_matched_on_gap_and_bid():
    runs = [flat_run("fatigue-5", 2500, seed, bid)[1] for seed, bid in enumerate([0.15, 0.4])]
    assert_same_beta(
        ib.pamm(runs[0], "state"),
        references.algorithm_1(*references.arrays(runs[0]), key=lambda t, h: 0)[0],
    )
    both = joined(runs)
    bids = np.asarray(both.bid)
    expected = references.algorithm_1(*references.arrays(both), key=lambda t, h: bids[t, h])[0]
    assert_same_beta(ib.pamm(both, "state"), expected)


def test_a_mesh_gives_the_same_estimate():
    model, episodes = flat_run("fatigue-20", 5000)
    mesh = jax.make_mesh((2,), ("a",))
    spread = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.25), 5000, mesh)
    assert_same_beta(ib.pamm(spread), references.algorithm_1(*references.arrays(episodes))[0])


def joined(runs, with_bids=True):
    parts = [references.arrays(run) for run in runs]
    offsets = np.cumsum([0] + [run.num_episodes for run in runs])
    return ib.Episodes.from_events(
        np.vstack([part[0] for part in parts]),
        np.concatenate([part[1] + offset for part, offset in zip(parts, offsets, strict=False)]),
        np.concatenate([part[2] for part in parts]),
        bid=np.vstack([run.bid for run in runs]) if with_bids else None,
    )


def test_state_matching_is_unbiased_across_policies_only_with_bids():
    model = ib.example_model("rough-5").replace(delay=ib.delays.Exponential(0.7))
    runs = [
        ib.simulate(jax.random.key(k), model, ib.policies.flat(model, bid), 150_000)
        for k, bid in enumerate([0.15, 0.6])
    ]

    def error(episodes):
        estimate = ib.pamm(episodes, "state", True)
        first_round = (estimate.wins * model.beta).sum() / episodes.num_episodes
        return abs(estimate.effect - first_round) / estimate.effect_se

    assert error(joined(runs)) < 3.3 < error(joined(runs, with_bids=False))


@pytest.mark.parametrize(("match", "pool_rate"), [("history", False), ("state", True)])
@pytest.mark.slow
def test_standard_errors_match_the_spread(match, pool_rate):
    model = ib.example_model("organic-3")

    def one(key):
        return ib.pamm(
            ib.simulate(key, model, ib.policies.flat(model, 0.3), 16_000), match, pool_rate
        )

    runs = jax.lax.map(one, jax.random.split(jax.random.key(0), 400))
    cells = np.tril_indices(3)
    # A ratio has heavy tails, so take the spread from the quartiles: 400 runs measure it to 6%.
    for values, errors in [
        (runs.beta[:, *cells], runs.beta_se[:, *cells]),
        (runs.delay.rate, runs.delay_se.rate),
        (runs.effect - (runs.wins * model.beta[None]).sum(axis=(1, 2)) / 16_000, runs.effect_se),
    ]:
        np.testing.assert_allclose(
            stats.iqr(np.asarray(values), axis=0, scale="normal"),
            np.median(errors, axis=0),
            rtol=0.2,
        )


@pytest.mark.parametrize("match", ["history", "state"])
def test_a_user_who_buys_everything_thrice_tells_no_more(match):
    """The effect triples and so does its error, which Poisson counts would put at the root of 3."""
    won, episode, time = references.arrays(flat_run("fatigue-5", 5000)[1])
    once, thrice = (
        ib.pamm(ib.Episodes.from_events(won, episode.repeat(k), time.repeat(k)), match, True)
        for k in (1, 3)
    )
    np.testing.assert_allclose(thrice.effect, 3 * once.effect, rtol=0.05)
    np.testing.assert_allclose(thrice.beta_se[0, 0], 3 * once.beta_se[0, 0], rtol=0.1)
    np.testing.assert_allclose(thrice.effect_se, 3 * once.effect_se, rtol=0.25)


@pytest.mark.parametrize(("effect", "least"), [(0, 0.5), (2, 0.8)])
def test_the_total_s_error_holds_when_ads_move_few_users(effect, least):
    """With no effect, the error also allows for a slow one, and so exceeds the spread."""
    z = []
    for seed in range(100):
        options = {"moved": 0.02, "spread": 1, "quick": 1, "on_the_round": True}
        episodes, truth = demand.make(seed, 5000, 5, effect, **options)
        estimate = ib.pamm(episodes)
        z.append((estimate.effect - truth) / estimate.effect_se)
    # 100 runs measure a mean z to 0.1, and its spread to 0.07.
    assert abs(np.mean(z)) < 0.35
    assert least < np.std(z) < 1.25


def test_a_slow_effect_is_covered():
    """Intervals that cover 95% miss over 4 of 20 with a chance of 0.3%."""
    runs = [ib.pamm(known_total.make(seed, 0.3, 6), "state") for seed in range(20)]
    assert sum(abs(run.effect - 0.3) > 1.96 * run.effect_se for run in runs) <= 4
    assert np.median([run.effect_se for run in runs]) < 0.3


def test_a_given_delay_narrows_the_total():
    episodes, given = known_total.make(0, 0.1, 1.5), ib.delays.Exponential(1 / 1.5)
    unknown, known = ib.pamm(episodes, "state"), ib.pamm(episodes, "state", delay=given)
    assert abs(known.effect - 0.1) < 3 * known.effect_se < 2 * unknown.effect_se
    np.testing.assert_allclose(ib.summarize(episodes).pamm(delay=given).effect, known.effect, 1e-3)


def test_a_strong_total_is_the_sum_of_algorithm_1_s_cells():
    model = ib.example_model("fatigue-5").replace(delay=ib.delays.Exponential([1, 3, 2, 0.8, 4]))
    model = model.replace(beta=20 * model.beta)
    episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.25), 20_000)
    estimate = ib.pamm(episodes)
    cells = (estimate.wins * estimate.beta).sum() / 20_000
    assert abs(estimate.effect - cells) < 0.5 * estimate.effect_se < 0.01 * cells


def test_slightly_overdispersed_counts_widen_the_errors_slightly():
    """Repeating a share p of conversions multiplies their variance by (1 + 3p) / (1 + p)."""
    random, users = np.random.default_rng(0), 60_000
    won = np.arange(users)[:, None] < users // 2
    episode = random.integers(0, users // 2, 10_000)
    time = 1 + random.exponential(0.5, 10_000)
    repeated, strangers = (
        ib.pamm(ib.Episodes.from_events(won, np.r_[episode, more], np.r_[time, time[:400]]))
        for more in (episode[:400], random.integers(0, users // 2, 400))
    )
    np.testing.assert_allclose(repeated.beta, strangers.beta, rtol=1e-4)
    inflation = (repeated.beta_se[0, 0] / strangers.beta_se[0, 0]) ** 2
    assert float(inflation) == pytest.approx(1.12 / 1.04, abs=0.03)


def test_only_state_matching_tells_apart_kinds_that_bid_differently():
    model = ib.example_model("segments-3").replace(organic_rate=[0, 0.1, 0.3], observed_until=5)
    request = jax.random.key(0), model, ib.plan(model).policy, 200_000
    episodes, truth = ib.simulate(*request), ib.outcomes(*request[1:3]).conversions
    state, history = ib.pamm(episodes, "state"), ib.pamm(episodes)
    assert abs(state.effect - truth) < 3.3 * state.effect_se < history.effect - truth
    np.testing.assert_allclose(ib.stream(*request).pamm().beta, state.beta, rtol=1e-3)


def test_rounds_that_were_not_observed_to_their_end_are_left_out():
    won, episode, time = references.arrays(flat_run("fatigue-5", 5000)[1])
    short = ib.Episodes.from_events(won, episode[time < 5.5], time[time < 5.5], observed_until=5.5)
    for match in ("history", "state"):
        assert ib.pamm(short, match).identified.any(axis=1).tolist() == [True] * 4 + [False]
    until = np.where(np.arange(5000) < 3000, 9.0, 1.5)
    kept = time < until[episode]
    mixed = ib.Episodes.from_events(won, episode[kept], time[kept], observed_until=until)
    first = episode < 3000
    assert_same_beta(
        ib.pamm(mixed), references.algorithm_1(won[:3000], episode[first], time[first])[0]
    )
