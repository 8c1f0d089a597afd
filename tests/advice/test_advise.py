"""From logs to bids. Statistical checks are seeded and allow 3.5 standard errors."""

import numpy as np
import pytest

import ib_jax as ib
from ib_jax.advice.advise import advise
from ib_jax.logs.read import read_logs
from tests.log_maker import BETA, HORIZON, MEDIAN, SIGMA, make_logs

USERS = 4000


def logs_of(users=USERS, without=(), **options):
    auctions, conversions, caused = make_logs(users, **options)
    auctions = {name: column for name, column in auctions.items() if name not in without}
    return read_logs(auctions, conversions, round_length="1d", horizon=HORIZON), caused


def true_utility(policy, effect=1.0):
    model = ib.Model(beta=effect * BETA, market=ib.markets.Lognormal(MEDIAN, SIGMA))
    return float(ib.evaluate(model, policy))


def z_score(estimate, truth):
    return abs(float((estimate.effect - truth) / estimate.effect_se))


def test_effects_credit_and_gain_match_the_truth():
    logs, caused = logs_of()
    advice = advise(logs, 1.0)
    assert (np.abs(advice.estimate.beta - BETA) <= 3.5 * advice.estimate.beta_se).all()
    assert z_score(advice.estimate, caused) < 3.5 < z_score(advice.estimate, 1.2 * caused)
    assert advice.incremental.sum() == pytest.approx(
        caused * USERS, abs=3.5 * advice.incremental_se
    )
    assert advice.last_touch.sum() > advice.incremental.sum() + 3.5 * advice.incremental_se
    h, gap = np.indices(BETA.shape)
    ages = 86400 * np.array([0, 1.25, 2.25])
    followed = advice.bid(ages[h], np.where(gap < h, ages[h] - ages[h - gap - 1], np.inf))
    gain = true_utility(followed) - true_utility(np.full(BETA.shape, 0.4))
    assert 0 < advice.gain.low < gain < advice.gain.high
    assert true_utility(followed) > 0.99 * true_utility(advice.policy)
    assert advice.policy.max() == pytest.approx(0.4)
    assert "assumes that winning an auction is unrelated" in advice.assumption


@pytest.mark.slow
def test_the_gain_is_not_flattered_by_noise():
    """No bids gain more than the best ones do."""
    best = ib.plan(ib.Model(beta=BETA, market=ib.markets.Lognormal(MEDIAN, SIGMA))).value
    room = float(best) - true_utility(np.full(BETA.shape, 0.4))
    gains = [advise(logs_of(seed=seed)[0], 1.0).gain for seed in range(1, 21)]
    estimates = np.array([gain.estimate for gain in gains])
    assert estimates.mean() < room + 2 * estimates.std() / np.sqrt(len(gains))
    assert sum(gain.low <= room for gain in gains) >= 19


def test_ads_that_do_nothing_are_not_bid_on():
    advice = advise(logs_of(effect=0)[0], 1.0)
    assert advice.policy.max() < 0.02
    assert any("does not show that these ads cause" in warning for warning in advice.warnings)


def test_a_log_that_always_wins_bids_sanely_in_the_cells_that_it_never_saw():
    advice = advise(logs_of(bid=50.0, without=["price", "bid"])[0], 1.0)
    assert not advice.estimate.identified[2, 2]
    assert 0.1 < advice.policy[2, 2] < 0.65
    assert advice.gain is None
    assert 0.1 < advice.bid(2 * 86400, np.inf) < 0.8


def test_delays_that_are_not_exponential_are_refitted():
    logs, caused = logs_of(without=["price"], lag=lambda random, n: random.lognormal(-3, 2, n))
    advice = advise(logs, 1.0)
    assert isinstance(advice.model.delay, ib.delays.Histogram)
    assert z_score(advice.estimate, caused) < 3.5


def test_a_few_busy_users_who_never_buy_change_little():
    auctions, conversions, caused = make_logs(USERS)
    rows = np.arange(200)
    busy = {name: column[rows] for name, column in auctions.items()}
    busy |= {"user": USERS + rows // 100, "time": auctions["time"].min() + 2000 * (rows % 100)}
    auctions = {name: np.append(auctions[name], busy[name]) for name in auctions}
    found = advise(
        read_logs(auctions, conversions, round_length="1d", horizon=HORIZON), 1.0
    ).estimate
    assert abs(found.effect - caused) < 3.5 * found.effect_se < caused / 2


def test_confounding_is_detected():
    advice = advise(logs_of(confounded=True)[0], 1.0, delay="exponential")
    assert advice.warnings[0].startswith("Do not rely")
    assert advice.gain is None


@pytest.mark.parametrize("confounded", [False, True])
def test_users_who_are_held_out_give_the_total_effect(confounded):
    logs, caused = logs_of(without=["price"], held_out="users", confounded=confounded)
    advice = advise(logs, 1.0, delay="exponential")
    assert advice.assumption.startswith("Whole users")
    assert z_score(advice.estimate, caused) < 3.5
    assert any("from the hold-outs alone" in warning for warning in advice.warnings) == confounded


def test_rounds_that_are_held_out_undo_confounding():
    logs, caused = logs_of(30_000, without=["price"], held_out="rounds", confounded=True)
    advice = advise(logs, 1.0)
    assert advice.assumption.startswith("Rounds were held out")
    assert z_score(advice.estimate, caused) < 3.5 < z_score(advice.estimate, 0.8 * caused)
    assert float(advice.model.organic_rate) == pytest.approx(0.03 * (0.7 + 0.3 * 12), rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, c: c.update(user=[], time=[]), "have no conversions"),
        (lambda a, c: c.update(user=c["user"] + 999), "No conversions belong.*unknown user"),
        (
            lambda a, c: c.update({name: x[-5:] for name, x in c.items()}),
            "Too few conversions.*: 5,",
        ),
        (lambda a, c: a.update(won=0 * a["won"]), "No auction was won"),
        (
            lambda a, c: [log.update(time=log["time"] / 86400) for log in (a, c)],
            "--time-format days",
        ),
    ],
)
def test_a_log_that_cannot_support_an_estimate_says_why(change, message):
    auctions, conversions, _ = make_logs(200)
    change(auctions, conversions)
    with pytest.raises(ValueError, match=message):
        advise(read_logs(auctions, conversions, round_length="1d", horizon=HORIZON), 1.0)
