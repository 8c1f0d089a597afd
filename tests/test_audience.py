"""Audiences in the model, the planner, the simulator and the files, against each kind alone."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import ib_jax as ib
from tests import references

KEY = jax.random.key(0)
SAMPLES = Path(__file__).parent / "samples"
FEATURES = np.array([[1, 0], [1, 0.5], [0.5, 2], [1, 3]])
SHARE, SLOPE = np.array([3, 0, 1, 4]), np.array([0.2, -0.15])
THETA = np.tril(np.random.default_rng(0).uniform(0.1, 0.5, (2, 3, 3))) * [[[1]], [[0.3]]]
THETA[1, 2, 0] = -THETA[0, 2, 0] / 5
PRICES = np.array([0.1, 0.2, 0.35, 0.5])
MODEL = ib.Model(
    THETA,
    ib.markets.Histogram(PRICES, [1, 2, 2, 1]),
    auction=ib.auctions.FirstPrice(),
    organic_rate=[0.1, 0.05],
    observed_until=40,
    audience=ib.Audience(FEATURES, SHARE, SLOPE),
)


def alone(m):
    return MODEL.replace(
        beta=np.tensordot(FEATURES[m], THETA, 1),
        market=ib.markets.Histogram(PRICES * np.exp(FEATURES[m] @ SLOPE), [1, 2, 2, 1]),
        organic_rate=FEATURES[m] @ [0.1, 0.05],
        audience=None,
    )


def test_a_kind_is_an_ordinary_model():
    for m in range(4):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), MODEL.given(m), alone(m))
    assert MODEL.campaign.features.shape == (4, 2)


def test_planning_agrees_with_each_kind_alone():
    plan, each = ib.plan(MODEL), [ib.plan(alone(m)) for m in range(4)]
    np.testing.assert_allclose(plan.policy, [one.policy for one in each], 1e-5)
    best = np.average([one.value for one in each], weights=SHARE)
    assert plan.value == pytest.approx(best, 1e-4)
    # These bids equal listed prices, so they must win however the prices were rounded.
    assert ib.evaluate(MODEL, [one.policy for one in each]) == pytest.approx(best, 1e-4)
    flat = ib.policies.flat(MODEL, 0.3)
    utilities = [references.enumerate_outcomes(alone(m), np.asarray(flat))[0] for m in range(4)]
    assert ib.evaluate(MODEL, flat) == pytest.approx(np.average(utilities, weights=SHARE), 1e-4)
    myopic = ib.policies.myopic(MODEL)
    np.testing.assert_allclose(myopic[3], ib.policies.myopic(alone(3)), 1e-5)
    assert ib.policies.frequency_capped(MODEL, myopic, 2)[3, 1].tolist() == [0, myopic[3, 1, 1], 0]


def test_kinds_share_a_budget():
    model = ib.example_model("segments-3")
    together = ib.plan_budget(model, 0.1)
    apart = ib.plan_budget([model.given(m) for m in range(3)], 0.1, shares=model.audience.share)
    assert together.spend == pytest.approx(0.1, 1e-4)
    np.testing.assert_allclose(together.policies, np.stack(apart.policies, 1), atol=1e-4)


def test_simulation_follows_each_kind(tmp_path):
    policy = ib.plan(MODEL).policy
    episodes = ib.simulate(KEY, MODEL, policy, 40_000)
    features, won, bid, hob = map(
        np.asarray, (episodes.features, episodes.won, episodes.bid, episodes.hob)
    )
    kind = np.argmax((features[:, None] == FEATURES).all(axis=2), axis=1)
    np.testing.assert_allclose(np.bincount(kind) / 40_000, SHARE / 8, atol=0.01)
    np.testing.assert_array_equal(won, (bid >= hob) & (bid > 0))
    np.testing.assert_array_equal(bid[:, 0], policy[kind, 0, 0])
    owner, organic = episodes.events()[0], episodes.sources() == 0
    for m in np.flatnonzero(SHARE):
        mine, expected = kind == m, ib.outcomes(alone(m), ib.plan(alone(m)).policy)
        np.testing.assert_allclose(np.unique(hob[mine]), alone(m).market.prices, 1e-5)
        for count, mean in (
            (won[mine].sum(), expected.wins),
            ((mine[owner] & ~organic).sum(), expected.conversions),
            ((mine[owner] & organic).sum(), alone(m).organic_rate * 39),
        ):
            assert abs(count - mean * mine.sum()) < 5 * (mean * mine.sum()) ** 0.5

    ib.save_episodes(episodes[:50] + episodes[kind == 2], tmp_path / "e.npz")
    loaded = ib.load_episodes(tmp_path / "e.npz")
    np.testing.assert_array_equal(loaded.features, np.r_[features[:50], features[kind == 2]])
    np.testing.assert_array_equal(loaded.bid, np.r_[bid[:50], bid[kind == 2]])
    summary = ib.stream(KEY, MODEL, policy, 40_000)
    assert (summary.conversions, summary.wins.sum()) == (len(owner), won.sum())


def test_one_feature_of_ones_changes_no_episode():
    plain = ib.example_model("tiny")
    same = plain.replace(beta=plain.beta[None], audience=ib.Audience([[1]]))
    a, b = (ib.simulate(KEY, model, plain.beta, 500) for model in (plain, same))
    np.testing.assert_array_equal(a.hob, b.hob)
    np.testing.assert_array_equal(a.events(), b.events())


def test_only_files_with_features_have_format_2(tmp_path):
    model = ib.load_model(SAMPLES / "model-2.json")
    np.testing.assert_array_equal(model.given(1).beta, [[1.5, 0], [0.25, 1.25]])
    assert (model.given(1).organic_rate, model.audience.share.tolist()) == (0.625, [3, 1])
    for one, version in ((model, 2), (model.given(1), 1)):
        ib.save_model(one, tmp_path / "m.json")
        assert json.loads((tmp_path / "m.json").read_text())["format"] == version
        jax.tree.map(np.testing.assert_array_equal, ib.load_model(tmp_path / "m.json"), one)
    ib.save_episodes(ib.load_episodes(SAMPLES / "episodes-2.npz"), tmp_path / "e.npz")
    with np.load(SAMPLES / "episodes-2.npz") as frozen, np.load(tmp_path / "e.npz") as again:
        assert (again["format"], again["features"].shape) == (2, (6, 2))
        jax.tree.map(np.testing.assert_array_equal, dict(again), dict(frozen))


def events(features):
    return ib.Episodes.from_events([[1], [0]], [0], [1.5], features=features)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ib.Audience([[1, 2], [1, -3]]), "column 1 has -3 in row 1, which is negative"),
        (lambda: events([[1, None], [1, 2]]), "column 1 has nan in row 0, which is missing"),
        (lambda: events(np.ma.masked_equal([[1, 2], [7, 2]], 7)), "column 0 has nan in row 1"),
        (lambda: events(pd.DataFrame({"a": [True, False], "b": ["x", "y"]})), r"column 1 \('b'\)"),
        (lambda: events([[1, 2]]), "got 1 rows, expected 2"),
        (lambda: events([[1], [1]]) + events(None), "only one of the two records features"),
        (lambda: events([[1], [1]]) + events(np.eye(2)), "1 and 2 features"),
        (lambda: ib.Audience([1, 2]), "a row for each kind"),
        (lambda: ib.Audience([[1, 2]], share=[1, 1]), "share: got shape"),
        (lambda: ib.Audience([[1, 200]], price_slope=[1, 1]), "features @ price_slope"),
        (lambda: MODEL.replace(beta=THETA[0]), r"expected \(2, H, H\)"),
        (lambda: MODEL.replace(audience=None), "Pass an audience"),
        (lambda: MODEL.replace(organic_rate=[0.1, -0.04]), "features @ organic_rate"),
        (lambda: MODEL.replace(beta=THETA * [[[1]], [[-9]]]), "intensity of kind 1 below"),
        (lambda: MODEL.given(4), "a kind below 4"),
        (lambda: ib.evaluate(MODEL, THETA), r"expected \(4, 3, 3\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
