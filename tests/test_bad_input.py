import json

import jax
import numpy as np
import pytest

import ib_jax as ib

KEY = jax.random.key(0)
WON = np.ones((2, 2), bool)
events = ib.Episodes.from_events
nan, inf = float("nan"), float("inf")

CASES = [
    (lambda m: m.replace(beta=[[0.5], [0.1, 0.2], [0.3, 0.4]]), "beta: row 3 has 2 entries"),
    (lambda m: m.replace(beta=np.ones((2, 3))), r"beta: got shape \(2, 3\)"),
    (lambda m: m.replace(beta=[[nan], [1, 1]]), r"beta: got nan at index \[0, 0\]"),
    (lambda m: m.replace(beta=[[0.5], [-1, 1]]), "intensity below zero"),
    (
        lambda m: m.replace(beta=[[-0.3], [-0.3, 0]], organic_rate=0.35, observed_until=9),
        "at least 0.41",
    ),
    (lambda m: events(WON, [0], np.array([36], "timedelta64[h]")), "time: got timedelta64"),
    (lambda m: m.replace(observed_until=np.timedelta64(9, "D")), "length of a round"),
    (lambda m: events(WON, [0, 1], np.ma.masked_equal([1.5, 9], 9)), "time: some .* masked"),
    (lambda m: m.replace(beta=np.ma.masked_equal(np.eye(2), 0)), "beta: some .* masked"),
    (lambda m: m.replace(beta=[np.ma.masked_equal([1, 0], 1)] * 2), "beta: some .* masked"),
    (lambda m: m.replace(value=np.ma.masked), "value: some .* masked"),
    (lambda m: m.replace(value=-1), "value: got -1"),
    (lambda m: m.replace(max_bid=inf), "max_bid: got inf"),
    (lambda m: m.replace(value="1"), "value: expected numbers"),
    (lambda m: m.replace(organic_rate=0.1), "observed_until"),
    (lambda m: m.replace(observed_until=nan), "observed_until: got nan"),
    (lambda m: m.replace(auction_rate=1.5), "auction_rate: got 1.5"),
    (lambda m: m.replace(market="uniform"), "market: got str"),
    (lambda m: m.replace(delay=ib.delays.Exponential([1, 2, 3])), r"delay\.rate: got shape \(3,\)"),
    (lambda m: ib.delays.Exponential(0), "rate: got 0"),
    (lambda m: ib.delays.Histogram([0, 2, 1], [1, 1]), "increasing"),
    (lambda m: ib.auctions.FirstPrice(-1), "reserve: got -1"),
    (lambda m: ib.markets.Uniform(1, 0.5), "above low"),
    (lambda m: ib.markets.Histogram([1, -2], [1, 1]), "prices: got -2"),
    (lambda m: ib.markets.Histogram([1, 2], [0, 0]), "sum of weights"),
    (lambda m: ib.markets.Histogram([1, 2], [1]), "one weight per price"),
    (lambda m: ib.plan(m, [0.5, 2]), "bids: got 2"),
    (lambda m: ib.plan(m, []), "bids: got shape"),
    (lambda m: ib.plan_budget(m, -1), "budget: got -1"),
    (lambda m: ib.evaluate(m, np.ones((3, 3))), "policy: got shape"),
    (lambda m: jax.jit(ib.evaluate)(m, np.ones((3, 3))), "policy: got shape"),
    (lambda m: ib.evaluate(m, [[-1], [0, 0]]), "policy: got -1"),
    (lambda m: ib.simulate(0, m, m.beta, 5), "key: got 0"),
    (lambda m: ib.simulate(KEY, m, m.beta, 0), "num_episodes: got 0"),
    (lambda m: ib.simulate(KEY, m, m.beta, 2.5), "num_episodes: got 2.5"),
    (lambda m: ib.simulate(KEY, m, m.beta, 5, holdout=2), "holdout: got 2"),
    (lambda m: ib.simulate(KEY, m, m.beta, 5, mesh=2), "mesh: got int"),
    (lambda m: jax.jit(ib.simulate)(KEY, m, m.beta, 5), "static"),
    (lambda m: ib.learn(KEY, m, ib.learners.PammUcb, 5), "learner: got"),
    (lambda m: ib.learners.LikelihoodUcb(m, 5), r"model\.campaign"),
    (lambda m: ib.example_model("fatige-10"), "Did you mean 'fatigue-10'"),
    (lambda m: events(WON, [2], [1.5]), "episode: got 2"),
    (lambda m: events(WON, [-1], [1.5]), "episode: got -1"),
    (lambda m: events(WON, [0.5], [1.5]), "episode: got 0.5"),
    (lambda m: events(WON, [0], [0.5]), "time: got 0.5"),
    (lambda m: events(WON, [0], [nan]), "time: got nan"),
    (lambda m: events(WON, [0], [5], observed_until=5), "before observed_until"),
    (lambda m: events(WON, [0, 1], [2]), "one entry per conversion"),
    (lambda m: events(2 * WON, [], []), "won: got 2"),
    (lambda m: events(WON[0], [], []), "won: got shape"),
    (lambda m: events(WON, [], [], hob=np.ones((2, 3))), "hob: got shape"),
    (lambda m: events(WON, [], [], held_out=WON), "held_out"),
    (lambda m: events(WON, [], [], auction_time=np.ones((2, 2))), "auction_time: got 1"),
    (lambda m: ib.pamm(events(WON, [], [], auction_time=[[1.5, 2]] * 2)), r"ib\.fit"),
    (lambda m: ib.pamm(events(WON, [], []), match="states"), "Did you mean 'state'"),
    (lambda m: ib.fit(events(WON, [], []), delay="gama"), "Did you mean 'gamma'"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_the_error_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(ib.example_model("tiny"))


def test_cells_above_the_diagonal_are_ignored():
    model = ib.example_model("tiny").replace(beta=[[0.5, nan], [0.2, 0.6]])
    assert ib.evaluate(model, [[0.25, -inf], [0.25, 0.25]]) == pytest.approx(0.1875)


def test_events_may_come_in_any_order_and_keep_their_round():
    almost = np.nextafter(2, 0)
    episode, time = events(WON, [1, 0, 1, 0], [2.5, 2.0, 1.0, almost]).events()
    assert episode.tolist() == [0, 0, 1, 1]
    assert time[0] < 2
    assert time[1:].tolist() == [2, 1, 2.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"organic": 1}, "Did you mean 'organic_rate'"),
        ({"format": 3}, "newer"),
        ({"format": 2}, "with an audience"),
        ({"value": True}, "value: expected numbers"),
        ({"beta": [[0.5], [0.2]]}, "row 2 has 1 entries"),
        ({"beta": [[0.5], [0.2, None]]}, "beta: expected numbers"),
        ({"market": {"family": "lognormal", "median": 1}}, "'sigma' is missing"),
        ({"market": {"famly": "uniform"}}, "Did you mean 'family'"),
        ({"auction": {"rule": "second-price"}}, "Did you mean 'second_price'"),
        ({"delay": {"family": "exponential", "rate": -1}}, "delay: rate: got -1"),
        ({"delay": 3}, "JSON object"),
        ('{"format": 1,', "line 1"),
        ('{"format": 1, "format": 1}', "twice"),
        ("[" * 10**5, "nest"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_broken_model_file(tmp_path, change, message):
    path = tmp_path / "model.json"
    ib.save_model(ib.example_model("tiny"), path)
    path.write_text(
        change if isinstance(change, str) else json.dumps(json.loads(path.read_text()) | change)
    )
    with pytest.raises(ValueError, match=rf"model\.json: .*{message}"):
        ib.load_model(path)


def test_masked_values_are_left_out_where_nothing_needs_them():
    prices = np.ma.masked_equal([1.0, 2.0, 999.0], 999.0)
    assert ib.markets.Histogram.from_samples(prices).prices.tolist() == [1, 2]
    beta = np.ma.masked_equal([[0.5, 9], [0.25, 1]], 9)
    assert ib.example_model("tiny").replace(beta=beta).beta.tolist() == [[0.5, 0], [0.25, 1]]
