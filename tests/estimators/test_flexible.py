"""No effect from nothing. Seeded tests, at three standard errors unless they say otherwise."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.estimators.likelihood import background
from tests.demand import make
from tests.log_maker import make_logs

USERS, HORIZON = 6000, 6


def z_score(estimate, truth):
    return float((estimate.effect - truth) / estimate.effect_se)


def test_ads_that_do_nothing_show_no_effect():
    model = ib.example_model("organic-20")
    model = model.replace(beta=0 * model.beta)
    policy = ib.policies.flat(model, 0.25)
    fits = [
        ib.fit(ib.simulate(jax.random.key(k), model, policy, 4000), organic=True) for k in range(6)
    ]
    assert abs(np.mean([z_score(fit, 0) for fit in fits])) < 1.2
    assert np.mean([(fit.wins * fit.beta).sum() / 4000 / fit.effect_se for fit in fits]) > 3


@pytest.mark.parametrize(
    ("demand", "effect"),
    [
        ({"echo": 0.05}, 0.0),
        ({"echo": 0.05}, 0.2),
        ({"spread": 1.0, "pricier": 0.5, "fade": 0.5}, 0.0),
    ],
)
def test_flexible_demand_is_right_where_a_constant_rate_is_wrong_and_says_so(demand, effect):
    episodes, truth = make(0, USERS, HORIZON, effect, **demand)
    estimate = ib.fit(episodes, organic="flexible")
    assert abs(z_score(estimate, truth)) < 3
    assert estimate.effect_se < 0.05
    with pytest.warns(ib.FitWarning, match='organic="flexible"'):
        assert abs(z_score(ib.fit(episodes, organic=True), truth)) > 3
    organic = ib.attribute(episodes, estimate).organic.sum()
    assert organic == pytest.approx(float(estimate.organic_rate) * USERS * (HORIZON + 10), rel=0.01)


def test_times_at_which_nobody_converts_make_no_effect():
    episodes, _ = make(0, USERS, HORIZON, 0.0, organic=0.0, echo=0.15)
    estimate = ib.fit(episodes, organic="flexible")
    assert abs(estimate.effect) < 3 * estimate.effect_se < 0.1


def test_the_calendar_survives_a_file_and_an_index(tmp_path):
    auctions, conversions, _ = make_logs(50)
    episodes = ib.read_logs(auctions, conversions, round_length="1d", horizon=3).episodes
    ib.save_episodes(episodes[::-1], tmp_path / "e.npz")
    weeks = ib.load_episodes(tmp_path / "e.npz")._arrays()["calendar"][::-1, 0]
    np.testing.assert_allclose(weeks % 1, auctions["time"][::3] / 86_400 / 7 % 1, atol=1e-3)


def test_auto_finds_delays_of_minutes_and_days():
    episodes, truth = make(0, USERS, HORIZON, 0.2, quick=0.4)
    with pytest.warns(ib.FitWarning, match='does not fit.*delay="auto"'):
        assert ib.fit(episodes, organic=True).effect < 0.7 * truth
    estimate = ib.fit(episodes, "auto", organic=True)
    assert isinstance(estimate.delay, ib.delays.Histogram)
    assert abs(z_score(estimate, truth)) < 3
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda episodes: ib.fit(episodes, "auto"))(episodes)


def test_errors_grow_when_users_differ():
    """Each user is counted twice over, which tells nothing new about the effect of a win."""
    episodes, _ = make(0, USERS, HORIZON, 0.2)
    episode, time = episodes.events()
    known = {"observed_until": episodes.observed_until, "auction_time": episodes.auction_time}
    doubled = ib.Episodes.from_events(episodes.won, np.tile(episode, 2), np.tile(time, 2), **known)
    once = ib.fit(episodes, organic=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ib.FitWarning)
        twice = ib.fit(doubled, organic=True)
    assert twice.effect_se == pytest.approx(2 * float(once.effect_se), rel=0.1)


def test_each_term_s_integral_is_the_sum_of_its_values():
    random = np.random.default_rng(0)
    has_auction = random.random((2, 5)) < 0.7
    episodes = ib.Episodes.from_events(
        has_auction & (random.random((2, 5)) < 0.5),
        [0],
        [2.0],
        observed_until=[4.7, 12.2],
        auction_time=np.arange(1, 6) + random.random((2, 5)),
        has_auction=has_auction,
    )
    block = jax.tree.map(lambda leaf: leaf[0], episodes._blocks)
    block = block.replace(calendar=jnp.array([[0.3, 1.9], [1 / 7] * 2, [3.6] * 2]))
    delay, steps = ib.delays.Exponential(np.linspace(0.5, 2, 5)), 100_000
    integrals = jax.jit(background.integrals)(block, delay)
    for user, until in enumerate([4.7, 12.2]):
        time = 1 + (until - 1) * (np.arange(steps) + 0.5) / steps
        values = jax.jit(background.terms)(
            block, delay, jnp.full(steps, user, jnp.int32), jnp.asarray(time)
        )
        np.testing.assert_allclose(
            integrals[:, user], np.mean(np.asarray(values, float), 1) * (until - 1), atol=1e-3
        )
