"""The bid for every auction, scored in a world that shares no code with the package."""

import csv
from pathlib import Path

import numpy as np
import pytest

import ib_jax as ib
from ib_jax.advice.document import to_document
from ib_jax.advice.rule import BidRule
from ib_jax.planning.real_time import Grid, Offers, Streams, net_worth
from tests.world import BUSY, World, advised, flat, oracle

DAY = 86400
STRONG = {"users": 4000, "effect": 0.3, "value": 2, "quick": 0.4, **BUSY}


def advise(world, value=None, by=None, change=lambda *logs: None, **options):
    auctions, conversions, truth = world.logs()
    change(auctions, conversions)
    columns = {"conversion_value": value} if value else None
    logs = ib.read_logs(
        auctions, conversions, round_length="1d", horizon=10, by=by, columns=columns
    )
    return ib.advise(logs, value or world.value, **options), truth


def spend(world, rule):
    return world.auctions["price"][world.play(rule)[0]].sum() / world.users


@pytest.fixture(scope="module")
def segmented():
    world = World(**STRONG, segments=(0.5, 1.5), value_sigma=0.5)
    return world, *advise(world, "value", "segment")


def test_with_one_auction_a_round_the_plan_is_the_planners():
    model, grid, users = ib.example_model("fatigue-10"), Grid.of(10, 2**-10), 50
    streams = Streams(grid, np.full(users, 10), np.tile(np.arange(10.0), users), np.zeros(500, int))
    h = grid.ages.astype(int)[:, None]
    earned = np.asarray(model.beta)[h, np.clip(grid.centres.round() - 1, 0, h).astype(int)]
    offers = Offers.of([model], grid, 1.0)
    bids = offers.at(net_worth(streams, np.full(500, 1 / users), earned, offers, None)).bid
    h, gap = np.tril_indices(10)
    found = bids[grid.row(0, h), grid.column(np.where(gap < h, gap + 1, np.inf))]
    np.testing.assert_allclose(found, ib.plan(model).policy[h, gap], atol=0.004)


@pytest.mark.parametrize(
    "options",
    [
        {"activity_bias": 0.05, "weekly": 0.5, "holdout_auctions": 0.2},
        {"losing_prices": False, "holdout_days": 0.2},
        {"recovery": 0.01},
    ],
    ids=str,
)
def test_the_rule_earns_what_is_claimed_and_nearly_the_best(options):
    world = World(**STRONG | options)
    advice, truth = advise(world)
    earned, gain = world.score(advised(advice)), advice.gain
    assert abs(advice.estimate.effect - truth) < 3.5 * advice.estimate.effect_se < truth / 3
    assert earned > 0.97 * world.best(oracle)[0]
    assert gain.estimate == pytest.approx(
        earned - world.score(flat(world.bid)), abs=0.9 * (gain.high - gain.low)
    )
    before, after = (to_document(advice)[key]["spend"] for key in ("before", "after"))
    assert before == pytest.approx(spend(world, flat(world.bid)), rel=0.02)
    assert after == pytest.approx(spend(world, advised(advice)), rel=0.03)


def test_conversions_with_dates_alone_still_show_the_effect():
    def to_dates(auctions, conversions):
        conversions["time"] -= conversions["time"] % DAY
        conversions["conversion_id"] = np.arange(1, 1 + len(conversions["time"]))

    world = World(**STRONG)
    advice, truth = advise(world, change=to_dates)
    assert float(advice.estimate.effect) == pytest.approx(truth, rel=0.25)
    assert world.score(advised(advice)) > 0.9 * world.best(oracle)[0]
    assert any("rounded to 1d" in warning for warning in advice.warnings)


def test_segments_have_their_own_effects_and_bids(segmented):
    world, advice, _ = segmented
    segment = world.auctions["segment"]
    caused = np.bincount(segment[world.auctions["user"]], world.play(flat(world.bid))[1])
    found = to_document(advice)["segments"]
    assert [(x["name"], x["users"]) for x in found] == [
        *zip("01", np.bincount(segment), strict=True)
    ]
    for x, total in zip(found, caused, strict=True):
        assert abs(x["effect"] - total / x["users"]) < 3.5 * x["effect_se"] < 0.3
        assert x["value"] == pytest.approx(world.value, rel=0.05)
    assert world.score(advised(advice, by_segment=True)) > 0.97 * world.best(oracle)[0]


def test_segments_that_do_not_differ_are_shrunk_together():
    advice = advise(World(**STRONG, segments=(1,) * 30), by="segment")[0]
    bids = advice.bid(0, np.inf, np.arange(30))
    assert bids.std() < 0.08 * bids.mean()


def test_ads_that_bring_small_orders_are_valued_by_those():
    def enlarge_organic(auctions, conversions):  # The caused ones come first.
        conversions["value"][round(0.8 * 4000) :] *= 4

    advice = advise(World(**STRONG), "value", change=enlarge_organic)[0]
    assert advice.logs._conversions.value.mean() > 3.3
    assert float(advice.model.value) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("budget", [0, 0.2])
def test_a_budget_is_kept_and_spent_well(budget):
    world = World(**STRONG)
    rule = advised(advise(world, budget=budget)[0])
    assert 0.97 * budget <= spend(world, rule) <= 1.001 * budget
    shares = [c for c in np.linspace(0, 0.6, 31) if spend(world, oracle(c)) <= budget]
    assert world.score(rule) >= 0.98 * world.score(oracle(max(shares)))


def test_the_file_holds_the_same_bids(segmented, tmp_path):
    advice, random = segmented[1], np.random.default_rng(0)
    advice._rule.write(tmp_path / "rules.csv")
    with (tmp_path / "rules.csv").open() as file:
        rows = np.array(list(csv.reader(file))[1:], float)
    segment, age_from, age_to, first, since_from, since_to, bid, _ = rows.T
    for age in DAY * np.append(np.arange(12), random.uniform(0, 12, 200)):
        since, name = random.choice([np.inf, age, age * random.random() ** 6]), random.integers(2)
        fits = first == 1 if since == np.inf else (since_from <= since) & (since < since_to)
        fits &= (segment == name) & (age_from <= age) & (age < age_to)
        assert bid[fits].tolist() == [advice.bid(age, since, str(name))]


def test_format_1_of_the_rules(tmp_path):
    bids = np.arange(1, 17).reshape(2, 2, 4) / 100
    rule = BidRule(("phone", "a,b"), np.array([0.0, 3600]), np.array([0, 60, 7200, np.inf]), bids)
    rule.write(tmp_path / "rules.csv")
    frozen = Path(__file__).parents[1] / "samples" / "bid-rules-1.csv"
    assert (tmp_path / "rules.csv").read_text() == frozen.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 0, "0"), "age: got -1"),
        ((0, [1, np.nan], "0"), "since: got nan.*inf before any"),
        (("1d", 0, "0"), "age: got '1d'"),
        ((0, 0), "segment: got None, expected one of '0', '1'"),
        ((0, 0, ["1", "2"]), "segment: got '2'"),
        (([0, 1], [0, 1, 2], "0"), "shapes"),
    ],
)
def test_a_bad_question_is_named(segmented, arguments, message):
    with pytest.raises(ValueError, match=message):
        segmented[1].bid(*arguments)
