"""No effect from nothing. Seeded tests, at three standard errors unless they say otherwise."""

import warnings

import jax
import numpy as np
import pytest

import ib_jax as ib
from tests.demand import make
from tests.log_maker import make_logs

USERS, HORIZON = 6000, 6
KNOWN = ib.delays.Exponential(np.full(HORIZON, 1 / 1.5))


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
    for fit in fits:  # Left alone, cells that may not be negative would add up to far more.
        assert (fit.wins * fit.beta).sum() / 4000 <= max(fit.effect + 1.001 * fit.effect_se, 0)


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
    assert estimate.effect_se < (0.05 if effect else 0.15)  # No effect may yet be a slow one.
    given = ib.fit(episodes, KNOWN, organic="flexible")
    assert abs(z_score(given, truth)) < 3
    assert given.effect_se < 0.05
    with pytest.warns(ib.FitWarning, match='organic="flexible"'):
        assert abs(z_score(ib.fit(episodes, organic=True), truth)) > 3
    organic = ib.attribute(episodes, estimate).organic.sum()
    assert organic == pytest.approx(float(estimate.organic_rate) * USERS * (HORIZON + 10), rel=0.01)


def test_times_at_which_nobody_converts_make_no_effect():
    episodes, _ = make(0, USERS, HORIZON, 0.0, organic=0.0, echo=0.15)
    assert abs(z_score(ib.fit(episodes, organic="flexible"), 0)) < 3
    estimate = ib.fit(episodes, KNOWN, organic="flexible")
    assert abs(estimate.effect) < 3 * estimate.effect_se < 0.1


def test_each_user_may_have_a_cut_off_of_their_own():
    episodes, truth = make(0, USERS, HORIZON, 0.2)
    until, (user, time) = np.linspace(4, HORIZON + 11, USERS), episodes.events()
    seen, known = time < until[user], {"auction_time": episodes.auction_time}
    cut = ib.Episodes.from_events(
        episodes.won, user[seen], time[seen], observed_until=until, **known
    )
    estimate = ib.fit(cut, organic=True)
    assert abs(estimate.effect - truth) < 3 * estimate.effect_se < truth / 5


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


@pytest.mark.slow
@pytest.mark.parametrize("organic", [True, "flexible"])
def test_a_weak_and_slow_effect_is_covered(organic):
    """True 95% intervals miss more than 2 times in 8 with a chance of 0.6%.

    With the delay held near one round, as its start is, they miss nearly always.
    """
    z = []
    for seed in range(8):
        episodes, truth = make(seed, USERS, HORIZON, 0.06, mean_delay=6)
        estimate = ib.fit(episodes, organic=organic)
        z.append(z_score(estimate, truth))
        table = (estimate.wins * estimate.beta).sum() / USERS
        assert abs(table - max(estimate.effect, 0)) <= 1.001 * estimate.effect_se
    assert np.count_nonzero(np.abs(z) > 1.96) <= 2
    assert abs(np.mean(z)) < 1


def test_a_delay_that_is_given_narrows_the_interval():
    episodes, _ = make(0, USERS, HORIZON, 0.0)
    known = ib.fit(episodes, KNOWN, organic=True)
    assert known.effect_se < 0.6 * ib.fit(episodes, organic=True).effect_se


@pytest.mark.slow
def test_a_strong_echo_does_not_hide_a_slower_effect():
    episodes, truth = make(0, USERS, HORIZON, 0.15, echo=0.2, mean_delay=3)
    estimate = ib.fit(episodes, organic="flexible")
    assert abs(estimate.effect - truth) < 3 * estimate.effect_se < truth
    assert 1.5 < np.exp(-np.log(estimate.delay.rate).mean()) < 6


@pytest.mark.slow
def test_ads_that_prevent_conversions_are_reported():
    model = ib.example_model("organic-3").replace(organic_rate=0.5)
    model = model.replace(beta=-0.15 * np.tri(3))
    with pytest.warns(ib.FitWarning, match="prevent"):
        found = ib.fit(ib.simulate(jax.random.key(0), model, np.tri(3) / 4, 30_000), organic=True)
    assert abs(z_score(found, -0.15 * found.wins.sum() / 30_000)) < 3
    assert not found.beta.any()
