"""Hold-outs and placebos. Statistical checks are seeded and allow 3.5 standard errors."""

import numpy as np
import pytest

import ib_jax as ib
from ib_jax.advice.advise import advise
from ib_jax.advice.contrast import auctions_of, conversions_of, foresight
from ib_jax.advice.document import findings, to_document
from ib_jax.advice.events import histories_of
from ib_jax.advice.experiment import design, measure
from ib_jax.logs.read import read_logs
from tests.log_maker import HORIZON, make_logs
from tests.world import BUSY, World

DAY = 86400


def read(auctions, conversions, horizon=HORIZON):
    return read_logs(auctions, conversions, round_length="1d", horizon=horizon)


def histories(*logs, horizon=HORIZON):
    return histories_of(read(*logs, horizon))


def online_buyers(**options):
    """Ads do nothing, but a purchase often follows an auction within minutes, won or lost."""
    auctions, conversions, _ = make_logs(4000, effect=0, **options)
    visits = np.flatnonzero(np.random.default_rng(1).random(len(auctions["user"])) < 0.15)
    bought = {"user": auctions["user"][visits], "time": auctions["time"][visits] + visits % 3000}
    return auctions, {name: np.append(conversions[name], bought[name]) for name in bought}


@pytest.mark.parametrize("logged_once", [False, True])
def test_with_users_held_out_the_contrast_is_the_difference_of_two_means(logged_once):
    auctions, conversions, _ = make_logs(4000, held_out="users", confounded=True)
    dropped = auctions["held_out"] & (np.arange(4000 * HORIZON) % HORIZON > 0) & logged_once
    logs = read({name: column[~dropped] for name, column in auctions.items()}, conversions)
    assert design(histories_of(logs)) == "user_holdout"
    counts, held = np.bincount(logs.episode, minlength=4000), logs.held_out[:, 0]
    share = 1 - held.mean()
    se = share * sum(counts[g].var() / g.sum() for g in (held, ~held)) ** 0.5
    found = measure(histories_of(logs))
    assert found.effect == pytest.approx(
        share * (counts[~held].mean() - counts[held].mean()), abs=se / 4
    )
    assert found.se == pytest.approx(se, rel=0.05)


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize(
    ("held", "name"),
    [("users", "user_holdout"), ("days", "holdout"), ("auctions", "auction_holdout")],
)
def test_the_contrast_holds_where_auctions_come_in_bursts(held, name, effect):
    options = {"effect": effect, "activity_bias": 0.1, "quick": 0.4, f"holdout_{held}": 0.4}
    *logs, truth = World(users=4000, **BUSY, **options).logs()
    logs = histories(*logs, horizon=10)
    found = measure(logs)
    assert design(logs) == name
    assert abs(found.effect - truth) < 3.5 * found.se < 2
    excess, se = foresight(auctions_of(logs, by_holdout=True), conversions_of(logs))
    assert abs(excess) < 3.5 * se


def test_an_effect_that_fades_with_age_does_not_pass_for_fatigue():
    random, shape = np.random.default_rng(0), (8000, 20)
    held = random.random(shape) < 0.4
    won, last, mean = ~held & (random.random(shape) < 0.6), np.full(8000, -np.inf), np.zeros(shape)
    for h in range(20):
        mean[:, h] = won[:, h] * (1 + 3 * np.exp(-h / 6)) * (1 - np.exp((last - h) / 2))
        last[won[:, h]] = h
    user, day = np.indices(shape).reshape(2, -1)
    time, cause = DAY * (19_800.0 + day), np.arange(won.size).repeat(random.poisson(mean.ravel()))
    auctions = {"user": user, "time": time, "won": won.ravel(), "held_out": held.ravel()}
    bought = {"user": user[cause], "time": time[cause] + 20_000 * random.random(len(cause))}
    found, truth = measure(histories(auctions, bought, horizon=20)), mean.sum() / 8000
    assert abs(found.effect - truth) < 3.5 * found.se < truth / 4


def test_days_on_which_everyone_is_held_out_count_as_days_and_not_as_users():
    def logs_of(seed, spell):
        random = np.random.default_rng(seed)
        user = np.arange(3000).repeat(HORIZON)
        day = user % 60 + np.tile(np.arange(HORIZON), 3000)
        held = (random.random(99) < 0.5)[day] if spell is None else day // spell % 2 == 0
        bought = random.random(len(day)) < random.uniform(0, 0.5, 99)[day]
        time = (19_800.0 + day) * DAY
        auctions = {"user": user, "time": time, "won": ~held, "held_out": held}
        return histories(auctions, {"user": user[bought], "time": time[bought] + 600})

    assert design(logs_of(0, None)) == "time_holdout"
    assert design(logs_of(0, spell=20)) is None
    effect, se = np.array([measure(logs_of(seed, None), window=1) for seed in range(20)]).T
    assert 0.4 < np.mean((effect / se) ** 2) ** 0.5 < 1.3


def test_hold_outs_that_follow_purchases_are_found_out():
    auctions, conversions, _ = make_logs(4000, held_out="rounds", confounded=True)
    first = np.full(4000, np.inf)
    np.minimum.at(first, conversions["user"], conversions["time"])
    auctions["held_out"] = auctions["held_out"] | (first[auctions["user"]] < auctions["time"])
    auctions["won"] = auctions["won"] & ~auctions["held_out"]
    advice = advise(read(auctions, conversions), 1.0, delay="exponential")
    assert "the hold-outs are not random" in advice.warnings[0]
    assert advice.gain is None


def trial(users, effect, horizon):
    """One impression for half of the users. All conversions fall evenly over two weeks."""
    random = np.random.default_rng(0)
    held, time = random.random(users) < 0.5, DAY * (19_800 + random.random(users))
    buyer = np.repeat(np.arange(users), random.poisson(0.1 + effect * ~held))
    return read(
        {"user": np.arange(users), "time": time, "won": ~held, "held_out": held},
        {"user": buyer, "time": time[buyer] + 14 * DAY * random.random(len(buyer))},
        horizon,
    )


def test_an_unknown_delay_does_not_make_the_model_surer_than_the_experiment():
    logs = trial(8000, 0.02, horizon=14)
    modelled, plain = advise(logs, 1.0, estimator="likelihood"), measure(histories_of(logs))
    assert modelled.estimate.effect_se > 0.8 * plain.se
    assert any("too weak to show its delay" in warning for warning in modelled.warnings)
    given = advise(logs, 1.0, estimator="likelihood", delay=ib.delays.Exponential(np.ones(14)))
    assert given.estimate.effect_se < 0.7 * modelled.estimate.effect_se


def test_a_slow_effect_agrees_with_its_experiment():
    """An estimate of zero would miss by more than 3.5 standard errors."""
    estimate = advise(trial(8000, 0.06, horizon=14), 1.0).estimate
    assert abs(estimate.effect - 0.03) < 3.5 * estimate.effect_se < 0.03


def test_a_trial_whose_conversion_times_say_nothing_shows_its_effect():
    advice = advise(trial(20_000, 0.115, horizon=1), 1.0)
    assert advice.estimate.effect > 18 * advice.estimate.effect_se
    assert abs(advice.estimate.effect - 0.115 / 2) < 3.5 * advice.estimate.effect_se
    assert advice.policy[0, 0] == pytest.approx(0.115, rel=0.15)
    assert not any("does not show that these ads" in warning for warning in advice.warnings)
    assert findings(to_document(advice))["Effect"].endswith("from the experiment")


def test_buying_while_online_is_not_reported_as_an_effect():
    logs = read(*online_buyers())
    advice = advise(logs, 1.0, delay="exponential")
    assert abs(advice.estimate.effect) < 2 * advice.estimate.effect_se
    assert advice.policy.max() < 0.02
    known = advise(logs, 1.0, delay=ib.delays.Exponential(np.full(HORIZON, 2.0))).estimate
    assert abs(known.effect) < 2 * known.effect_se < 0.1


@pytest.mark.parametrize("held_out", [None, "users"])
def test_the_placebo_catches_a_model_that_is_fooled(held_out, monkeypatch):
    monkeypatch.setattr("ib_jax.estimators.likelihood.demand.echoes", lambda *_: ())
    advice = advise(read(*online_buyers(held_out=held_out)), 1.0, delay="exponential")
    document = to_document(advice)
    assert document["model_effect"]["effect"] > 5 * document["model_effect"]["effect_se"]
    assert abs(advice.estimate.effect) < 2 * advice.estimate.effect_se
    assert "fails its placebo" in advice.warnings[0]
    assert advice.gain is None
    assert next(iter(findings(document))) == ("Effect" if held_out else "Caution")


def test_a_log_of_impressions_alone_says_so_first():
    advice = advise(read(*online_buyers(bid=50.0)), 1.0, delay="exponential")
    name, text = next(iter(findings(to_document(advice)).items()))
    assert name == "Caution"
    assert to_document(advice)["placebo"] is None
    assert text.startswith(advice.warnings[0])
    assert "cannot separate the effect of ads from that of being online" in advice.warnings[0]


@pytest.mark.parametrize("kind", ["held out", "not named as held out", "another user's"])
def test_drink_less_agrees_with_its_plain_contrast_and_follows_its_trend(reference, kind):
    path = reference / "data" / "drinkless-notifications.csv"
    rows = np.genfromtxt(path, delimiter=",", names=True, dtype=int)
    sent, opened = rows["notified"] == 1, rows["opened_within_hour"] == 1
    time = DAY * (19_800.0 + rows["day"])
    # The trial gives windows and not times, so an opening may be put anywhere in its hour.
    later = time + (
        3600 * np.random.default_rng(0).random(len(time)) if kind == "held out" else 1800
    )
    auctions = {"user": rows["user"], "time": time, "won": sent}
    auctions |= {"held_out": ~sent} if kind == "held out" else {}
    auctions |= {"won": np.roll(sent, 30)} if kind == "another user's" else {}
    advice = advise(read(auctions, {"user": rows["user"][opened], "time": later[opened]}, 30), 1.0)

    def lift(days):
        during = np.isin(rows["day"] - 1, days)
        return opened[during & sent].mean() - opened[during & ~sent].mean()

    plain, document = lift(range(30)) * sent.sum() / advice.logs.num_users, to_document(advice)
    if kind == "another user's":
        assert abs(document["effect"]) < 2 * document["effect_se"]
        within_hours = ib.delays.Exponential(np.full(30, 24.0))
        known = advise(advice.logs, 1.0, delay=within_hours).estimate
        assert abs(known.effect) < 2 * known.effect_se < 0.3
        return
    if kind == "held out":
        assert document["experiment_within_round"]["effect"] == pytest.approx(plain, rel=0.05)
        assert document["experiment_within_round"]["effect_se"] == pytest.approx(0.15, rel=0.1)
    assert document["effect"] == pytest.approx(plain, rel=0.15)
    assert abs(document["placebo"]["effect"]) < 2 * document["placebo"]["effect_se"]
    wins, weeks = np.asarray(advice.estimate.wins), np.split(np.arange(30), [7, 14, 21])
    worth, bids = (
        [np.average(np.asarray(table)[week], weights=wins[week]) for week in weeks]
        for table in (advice.model.beta, advice.policy)
    )
    for found, week in zip(worth, weeks, strict=True):
        during = np.isin(rows["day"] - 1, week)
        se = sum(opened[x].var() / x.sum() for x in (during & sent, during & ~sent)) ** 0.5
        assert found == pytest.approx(lift(week), rel=0.2, abs=3.5 * se)
    assert bids == sorted(bids, reverse=True)
    assert bids[0] > 1.6 * bids[-1]
    assert advice.bid(3 * DAY, DAY) > 1.6 * advice.bid(25 * DAY, DAY)
