"""Statistical tests are seeded, at the 0.1% level, and shown to reject a slightly wrong model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import ib_jax as ib
from ib_jax._core import draws
from ib_jax._core.special import normal_cdf, normal_quantile
from tests import references

LEVEL = 1e-3
KEY = jax.random.key(0)


def always_wins(beta, **options):
    return ib.Model([[beta]], ib.markets.Uniform(0, 0.5), **options)


def poisson_p_value(counts, mean):
    edges = np.unique(stats.poisson.ppf([1e-3, 0.01, *np.arange(1, 10) / 10, 0.99, 0.999], mean))
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    expected = np.diff([0, *stats.poisson.cdf(edges, mean), 1]) * len(counts)
    return stats.chisquare(observed, expected).pvalue


def test_the_generator_is_jax_s_threefry():
    key, counters = jnp.array([123, 2**32 - 7], jnp.uint32), jnp.arange(64, dtype=jnp.uint32) ** 5
    ours = draws.threefry((key[0], key[1]), counters[:32], counters[32:])
    np.testing.assert_array_equal(jnp.concatenate(ours), threefry_2x32(key, counters))


def test_the_fast_normal_functions_are_accurate():
    u = (np.concatenate([np.arange(500), np.arange(0, 2**23, 997), [2**23 - 1]]) + 0.5) / 2**23
    np.testing.assert_allclose(normal_quantile(jnp.asarray(u)), special.ndtri(u), rtol=2e-6)
    z = np.arange(-640, 640) / 64
    np.testing.assert_allclose(normal_cdf(jnp.asarray(z)), special.ndtr(z), rtol=5e-6)


@pytest.mark.parametrize(
    ("beta", "count", "error"),
    [(0.01, 2**20, 0.1), (0.9, 2**17, 0.03), (30, 2**14, 0.01), (1000, 2**11, 0.005)],
)
def test_counts_are_poisson(beta, count, error):
    episodes = ib.simulate(KEY, always_wins(beta), [[1.0]], count)
    counts = np.bincount(episodes.events()[0], minlength=count)
    assert poisson_p_value(counts, beta) > LEVEL
    assert poisson_p_value(counts, beta * (1 + error)) < LEVEL


def test_no_effect_gives_no_conversions():
    episodes = ib.simulate(KEY, always_wins(0.0), [[1.0]], 2**17)
    assert episodes.won.all()
    assert len(episodes.events()[0]) == 0


@pytest.fixture(scope="module")
def run():
    model = ib.example_model("organic-4").replace(
        auction=ib.auctions.SecondPrice(0.15), observed_until=6.0
    )
    policy = ib.plan(model).policy
    return model, policy, ib.simulate(KEY, model, policy, 100_000)


def test_wins_follow_the_rule(run):
    _, policy, episodes = run
    won, bid, hob = map(np.asarray, (episodes.won, episodes.bid, episodes.hob))
    np.testing.assert_array_equal(bid, np.asarray(policy)[np.arange(4), references.gaps(won)])
    np.testing.assert_array_equal(won, (bid > 0) & (bid >= hob) & (bid >= 0.15))


def test_prices_are_independent_with_the_market_s_law(run):
    model, _, episodes = run
    z = np.log(np.asarray(episodes.hob, float) / np.asarray(model.market.median)) / 0.6
    assert stats.kstest(z.ravel(), "norm").pvalue > LEVEL
    assert stats.kstest(z.ravel() * 1.02, "norm").pvalue < LEVEL
    # Between rounds, and with the next episode, and with the same place in the next block.
    correlations = np.corrcoef(np.hstack([z, np.roll(z, 1, 0), np.roll(z, 1024, 0)]).T)
    assert np.abs(correlations - np.eye(12)).max() * len(z) ** 0.5 < stats.norm.isf(LEVEL / 132)


def rescaling_p_value(model, episodes, rate_error=1.0):
    """Laid end to end in units of their own cumulative intensity, events are a unit process."""
    won, episode, time = references.arrays(episodes)
    rounds, rate = np.arange(model.horizon), np.asarray(model.delay.rate, float) * rate_error
    effect = won * np.asarray(model.beta, float)[rounds, references.gaps(won)]

    def cumulative(effect, time):
        seen = -np.expm1(-rate * np.maximum(time[:, None] - rounds - 1, 0))
        return (effect * seen).sum(axis=1) + float(model.organic_rate) * (time - 1)

    totals = cumulative(effect, np.full(len(won), float(model.observed_until)))
    clock = (np.cumsum(totals) - totals)[episode] + cumulative(effect[episode], time)
    spacing = stats.kstest(np.diff(clock), "expon").pvalue
    place = stats.kstest(cumulative(effect[episode], time) / totals[episode], "uniform").pvalue
    return 2 * min(spacing, place)


def test_time_rescaling(run):
    model, _, episodes = run
    assert rescaling_p_value(model, episodes) > LEVEL
    assert rescaling_p_value(model, episodes, rate_error=1.15) < LEVEL


def test_sources_won_and_caused_their_share(run):
    model, _, episodes = run
    (won, episode, time), source = references.arrays(episodes), episodes.sources()
    by_ad = source > 0
    assert won[episode[by_ad], source[by_ad] - 1].all()
    assert (time >= source).all()
    assert time.max() < 6
    seen = -np.expm1(-np.asarray(model.delay.rate) * (5 - np.arange(4)))
    effect = won * np.asarray(model.beta)[np.arange(4), references.gaps(won)]
    expected = np.append(0.1 * 5 * len(won), effect.sum(axis=0) * seen)
    assert stats.chi2.sf(((np.bincount(source) - expected) ** 2 / expected).sum(), 5) > LEVEL


def test_mean_utility_equals_evaluate(run):
    model, policy, episodes = run
    utility, exact = np.asarray(episodes.utility, float), float(ib.evaluate(model, policy))
    assert stats.ttest_1samp(utility, exact).pvalue > LEVEL
    assert stats.ttest_1samp(utility, exact * 1.05).pvalue < LEVEL


def test_negative_effects_thin_the_organic_conversions():
    beta = [[-0.3], [0.4, -0.2]]
    model = ib.Model(beta, ib.markets.Uniform(), organic_rate=0.5, observed_until=5)
    policy = ib.policies.flat(model, 0.5)
    episodes = ib.simulate(KEY, model, policy, 100_000)
    assert rescaling_p_value(model, episodes) > LEVEL
    assert rescaling_p_value(model.replace(beta=np.maximum(model.beta, -0.2)), episodes) < LEVEL
    assert stats.ttest_1samp(episodes.utility, float(ib.evaluate(model, policy))).pvalue > LEVEL
    estimate = ib.pamm(episodes)
    assert np.all(np.abs(estimate.beta - model.beta) <= 3.5 * estimate.beta_se)
    assert estimate.beta[0, 0] < -4 * estimate.beta_se[0, 0]


def test_histogram_prices_and_ties():
    market = ib.markets.Histogram([2.0, 0.0, 1.0, 7.0], [2, 1, 3, 0])
    model = ib.Model([[1.0]], market, value=3, max_bid=2, auction=ib.auctions.FirstPrice())
    episodes = ib.simulate(KEY, model, [[1.0]], 60_000)
    assert (
        stats.chisquare(np.bincount(episodes.hob[:, 0].astype(int)), [1e4, 3e4, 2e4]).pvalue > LEVEL
    )
    np.testing.assert_array_equal(episodes.won, episodes.hob <= 1)
    assert stats.ttest_1samp(episodes.utility, 2 * 4 / 6).pvalue > LEVEL
    assert not ib.simulate(KEY, model, [[0.0]], 60_000).won.any()


def test_hold_outs_missing_auctions_and_user_types():
    model = always_wins(0.0, organic_rate=1.0, observed_until=2, auction_rate=0.8)
    types = ib.UserTypes([3, 1], organic_scale=[0, 4], price_scale=[1, 1e6])
    episodes = ib.simulate(KEY, model, [[1.0]], 50_000, holdout=0.25, user_types=types)
    offered, held = np.asarray(episodes.has_auction)[:, 0], np.asarray(episodes.held_out)[:, 0]
    assert stats.binomtest(offered.sum(), 50_000, 0.8).pvalue > LEVEL
    assert stats.binomtest(held.sum(), offered.sum(), 0.25).pvalue > LEVEL
    np.testing.assert_array_equal(episodes.bid[:, 0], offered & ~held)
    keen, counts = (
        np.asarray(episodes.hob)[:, 0] > 0.5,
        np.bincount(episodes.events()[0], minlength=50_000),
    )
    assert stats.binomtest(keen.sum(), 50_000, 0.25).pvalue > LEVEL
    assert counts[~keen].sum() == 0
    assert poisson_p_value(counts[keen], 4) > LEVEL


DEMAND = ib.Demand([2, 1, 0.5], [1, 3, 1, 0.5], 3, 0.3, ib.delays.Exponential(6))


@pytest.fixture(scope="module")
def varying():
    """Its first win adds conversions, and its second prevents some."""
    model = ib.Model(
        [[0.4], [-0.05, -0.05]], ib.markets.Uniform(), organic_rate=0.4, observed_until=6
    ).replace(auction_rate=0.7)
    request = KEY, model, ib.policies.flat(model, 0.5), 60_000
    options = {"holdout": 0.2, "user_types": ib.UserTypes([1], [2], [1]), "demand": DEMAND}
    return request, options, ib.simulate(*request, **options)


def test_varying_demand_has_its_intensity(varying):
    (_, model, _, count), _, episodes = varying
    won, episode, time = references.arrays(episodes)
    start, step, span = np.asarray(episodes._unpack(episodes._blocks.calendar), float).T * 7
    np.testing.assert_allclose([step, span], [[1] * count, [8] * count], rtol=1e-6)
    assert stats.kstest(start / 3, "uniform").pvalue > LEVEL
    offered, edges = np.asarray(episodes.has_auction), np.arange(21) / 4
    lags = np.maximum(edges - np.arange(2)[:, None], 0)
    by_ads = won * np.asarray(model.beta)[np.arange(2), references.gaps(won)] @ -np.exp(-lags)
    group = start.astype(int) * 4 + offered @ [1, 2]
    observed = np.histogram2d(group[episode], time - 1, [np.arange(13), edges])[0]

    def p_value(late=0.0, per_auction=0.3):
        days = np.cumsum([0, *np.tile([1, 3, 1, 0.5], 3)])
        calendar = np.diff(np.interp(start[:, None] + late + edges, np.arange(13), days))
        organic = 0.4 * np.repeat([2, 1, 0.5, 0.5, 0.5], 4) * calendar
        organic += per_auction * np.diff(offered @ -np.exp(-6 * lags))
        expected = np.eye(12)[group].T @ (2 * organic + np.diff(by_ads))
        return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), expected.size)

    assert p_value() > LEVEL
    assert max(p_value(late=0.05), p_value(per_auction=0.27)) < LEVEL


def test_varying_demand_is_no_ad_s_doing(varying):
    (_, model, policy, _), _, episodes = varying
    (won, episode, _), source = references.arrays(episodes), episodes.sources()
    assert won[episode[source > 0], source[source > 0] - 1].all()
    exact = float(ib.evaluate(model.replace(auction_rate=0.7 * 0.8), policy))
    assert stats.ttest_1samp(episodes.utility, exact).pvalue > LEVEL


def test_varying_demand_streams_and_traces(varying):
    request, options, episodes = varying
    assert ib.stream(*request, **options).conversions == len(episodes.events()[0])
    with jax.numpy_dtype_promotion("strict"):
        traced = jax.eval_shape(lambda options: ib.simulate(*request, **options), options)
    assert traced._blocks.calendar.shape == episodes._blocks.calendar.shape


@pytest.mark.parametrize(
    ("demand", "mean"), [(ib.Demand(by_age=[1, 60]), 61), (ib.Demand([1, 1], per_auction=60), 62)]
)
def test_buffers_hold_a_large_demand(demand, mean):
    model = always_wins(0.0, organic_rate=1.0, observed_until=3)
    demand = demand.replace(delay=ib.delays.Exponential(50))
    episodes = ib.simulate(KEY, model, [[1.0]], 2000, demand=demand)
    assert poisson_p_value(np.bincount(episodes.events()[0]), mean) > LEVEL


def test_a_demand_that_cannot_be_is_refused(varying):
    for name, value in [("by_age", []), ("by_day", [1, -1]), ("per_auction", [1]), ("delay", 2)]:
        with pytest.raises(ValueError, match=name):
            ib.Demand(**{name: value})
    for demand, message in [
        (0.1, r"ib\.Demand"),
        (ib.Demand(delay=ib.delays.Exponential([1, 2, 3])), r"demand\.delay"),
        (ib.Demand(by_day=[1, 0.01]), "below zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            ib.simulate(*varying[0], demand=demand)


@pytest.mark.parametrize("explicit", [False, True])
def test_one_key_gives_the_same_episodes_on_any_mesh_and_length(run, explicit):
    model, policy, whole = run
    mesh = jax.make_mesh((2,), ("a",)) if explicit else jax.sharding.Mesh(jax.devices(), "a")
    count = 2500 if explicit else 70
    part = ib.simulate(jax.random.PRNGKey(0), model, policy, count, mesh)
    np.testing.assert_array_equal(part.won, whole.won[:count])
    np.testing.assert_array_equal(part.bid, whole.bid[:count])
    np.testing.assert_allclose(part.hob, whole.hob[:count], rtol=1e-6)
    episode, time = whole.events()
    np.testing.assert_array_equal(part.events()[0], episode[episode < count])
    np.testing.assert_allclose(part.events()[1], time[episode < count], rtol=1e-6)


def test_overflow_is_never_silent():
    model = always_wins(50.0)
    with pytest.raises(ValueError, match="capacity"):
        ib.simulate(KEY, model, [[1.0]], 1000, capacity=1)
    episodes = jax.jit(lambda model: ib.simulate(KEY, model, [[1.0]], 1000))(model)
    assert episodes.overflowed
    for use in (ib.Episodes.events, ib.pamm, ib.fit):
        with pytest.raises(ValueError, match="overflowed"):
            use(episodes)
    estimate = jax.jit(ib.pamm)(episodes)
    assert not estimate.converged
    assert not estimate.identified.any()


def test_a_request_too_large_for_memory_points_to_stream(run):
    with pytest.raises(ValueError, match=r"ib\.stream"):
        ib.simulate(KEY, run[0], run[1], 10**12)


@pytest.mark.parametrize(
    "delay",
    [
        ib.delays.TruncatedExponential(0.5, 0.002),
        ib.delays.Histogram([0.3, 0.301, 0.5, 0.501], [1, 0, 1]),
    ],
)
def test_rounding_keeps_conversions_inside_the_delay_s_support(delay):
    model = ib.example_model("fatigue-10").replace(delay=delay)
    episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.4), 20_000)
    assert np.isfinite(ib.log_likelihood(episodes, model.beta, model.delay))


def test_a_gradient_through_simulate_points_to_evaluate():
    model = ib.example_model("tiny")
    with pytest.raises(ValueError, match=r"ib\.evaluate"):
        jax.grad(lambda bids: ib.simulate(jax.random.key(0), model, bids, 10).utility.sum())(
            model.beta
        )


def test_episodes_joined_leaf_by_leaf_are_refused():
    model = ib.example_model("tiny")
    part = ib.simulate(jax.random.key(0), model, model.beta, 10)
    joined = jax.tree.map(lambda x: jax.numpy.concatenate([x, x]) if x.ndim else x, part)
    for use in (ib.pamm, ib.summarize, lambda episodes: episodes.won):
        with pytest.raises(ValueError, match=r"joined or cut.*a \+ b"):
            use(joined)
