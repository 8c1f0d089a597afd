"""From rows to rounds: the rules, the end of observation, and the round trip."""

import collections
import datetime as dt
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ib_jax as ib
from ib_jax.advice.advise import advise
from ib_jax.advice.credit import last_touch
from ib_jax.logs.read import read_logs
from ib_jax.logs.write import write_logs
from ib_jax.tables.durations import parse_duration

SAMPLES = Path(__file__).parents[1] / "samples"
DAY = 86400


def from_days(auctions, conversions, horizon=3, **options):
    return read_logs(
        auctions, conversions, round_length="1d", horizon=horizon, time_format="days", **options
    )


def columns(names, rows):
    return {name: [row[i] for row in rows] for i, name in enumerate(names.split())}


def by_the_rules(auctions, conversions, horizon, end):
    """The documented rules as plain loops, for rounds of length 4."""
    fates = collections.Counter()
    users, events, touches = [], [], np.zeros((horizon, horizon), int)
    kept = set()
    for user in sorted({row[0] for row in auctions}):
        own = sorted({(time, won) for name, time, won in auctions if name == user})
        start = own[0][0]
        stop = min([end] + [time for time, _ in own if time >= start + 4 * horizon])
        rounds = [
            [(t, w) for t, w in own if (t - start) // 4 == h and t < stop] for h in range(horizon)
        ]
        wins = [min((t for t, w in rows if w), default=None) for rows in rounds]
        for name, time in sorted(set(conversions)):
            if name == user:
                fate = (
                    "before_first_auction"
                    if time < start
                    else "after_end"
                    if time >= stop
                    else "used"
                )
                fates[fate] += 1
                if fate == "used":
                    events.append((len(users), 1 + (time - start) / 4))
                    earlier = [-1] + [h for h, t in enumerate(wins) if t is not None and t <= time]
                    if len(earlier) > 1:
                        touches[earlier[-1], earlier[-1] - earlier[-2] - 1] += 1
        kept.add(user)
        if start < end:
            times = [1 + (t - start) / 4 for t in wins if t is not None]
            users.append(
                (
                    [bool(r) for r in rounds],
                    [t is not None for t in wins],
                    times,
                    1 + (stop - start) / 4,
                )
            )
    fates["duplicate"] = sum(
        n - 1 for row, n in collections.Counter(conversions).items() if row[0] in kept
    )
    fates["unknown_user"] = sum(name not in kept for name, _ in conversions)
    return users, events, touches, fates


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    auctions=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 18), st.booleans()), max_size=25),
    conversions=st.lists(st.tuples(st.integers(0, 4), st.integers(-2, 24)), max_size=20),
    horizon=st.integers(1, 4),
    end=st.integers(1, 26),
)
def test_every_row_meets_its_documented_fate(auctions, conversions, horizon, end):
    auctions = [*auctions, (0, 0, True)]
    logs = read_logs(
        columns("user time won", auctions),
        columns("user time", conversions),
        round_length=4,
        horizon=horizon,
        end=end,
    )
    users, events, touches, fates = by_the_rules(auctions, conversions, horizon, end)
    has_auction, won, times, until = zip(*users, strict=True)
    np.testing.assert_array_equal(logs.has_auction, has_auction)
    np.testing.assert_array_equal(logs.won, won)
    assert logs.auction_time[logs.won].tolist() == [time for own in times for time in own]
    assert logs.observed_until.tolist() == list(until)
    assert list(zip(logs.episode, logs.time, strict=True)) == events
    np.testing.assert_array_equal(last_touch(logs), touches)
    assert {fate: logs.rows["conversions"][fate] for fate in fates} == dict(fates)
    assert logs.rows["conversions"]["total"] == len(conversions)
    assert logs.rows["auctions"]["total"] == len(auctions)


def test_a_busy_round_keeps_its_first_auction_for_the_market():
    rows = [
        ("a", 0.5, 1, 3, 2, 0),
        ("a", 0.0, 0, 1, None, 0),
        ("a", 0.5, 1, 3, 2, 0),
        ("a", 0.75, 1, 4, 3, 0),
        ("a", 2.0, 0, 0, None, 1),
        ("a", 2.5, 0, 1, None, 0),
        ("a", 3.5, 1, 1, 1, 0),
        (None, 1.0, 1, 1, 1, 0),
        (None, None, None, None, None, None),
    ]
    logs = from_days(columns("user time won bid price held_out", rows), None)
    counts = {"used": 2, "same_round": 3, "duplicate": 1, "beyond_horizon": 1, "no_user": 1}
    assert logs.rows["auctions"] == {"total": 9, "after_end": 0, "blank": 1, **counts}
    assert (logs.won[0, 0], logs.first_won[0, 0], logs.bid[0, 0]) == (True, False, 1)
    assert (logs.auction_time[0, 0], logs.impressions_per_win) == (1.5, 2)
    assert not logs.held_out.any()


def test_conversion_ids_tell_repeats_from_duplicates():
    rows = [("a", 1, "x"), ("a", 1, "y"), ("a", 2, "x"), ("a", 3, None), ("a", 3, None)]
    auctions = columns("user time won", [("a", 0, 1)])
    assert from_days(auctions, columns("user time order_id", rows)).time.tolist() == [2, 2, 4]


def test_every_auction_is_kept_in_real_time():
    rows = [
        ("b", 10.5, 0, 2, None, 1, "phone"),
        ("a", 1.25, 1, 3, 2, 0, None),
        ("b", 10, 1, 1, 0.5, 0, "desk"),
        ("a", 1, 0, 4, None, 0, "phone"),
        ("a", 1, 0, 4, None, 0, "phone"),
        ("a", 5, 1, 1, 1, 0, "phone"),
    ]
    sales = [("b", 11, "x", "5"), ("a", 2, "y", ""), ("b", 11, "x", "2.5"), ("a", 6, "z", "1")]
    logs = from_days(
        columns("user time won bid price held_out Device", rows),
        columns("user time order_id revenue", sales),
        by="device",
        columns={"conversion_value": "revenue"},
        end=12,
    )
    auctions, nan = logs._auctions, np.nan
    np.testing.assert_array_equal(
        auctions[:6],
        [
            [0, 0, 1, 1],
            [0, DAY / 4, 0, DAY / 2],
            [0, 1, 1, 0],
            [4, 3, 1, 2],
            [nan, 2, 0.5, nan],
            [0, 0, 0, 1],
        ],
    )
    assert [logs._segments[code] for code in auctions.segment] == ["phone", "", "desk", "phone"]
    np.testing.assert_array_equal(logs._conversions[:2], [[0, 1], [DAY, DAY]])
    np.testing.assert_array_equal(logs._conversions.value, [nan, 7.5])
    np.testing.assert_array_equal([logs._start / DAY, logs._end / DAY], [[1, 10], [5, 12]])
    assert any("no order value" in warning for warning in logs.warnings)


def daily(random, users, horizon, start, jitter=0.0, rate=1.0):
    """An auction log, and which rounds have an auction."""
    present = random.random((users, horizon)) < rate
    present[:, 0] = True
    time = np.reshape(start, (-1, 1)) + np.arange(horizon) + jitter * random.random(present.shape)
    won = random.random(present.shape) < 0.3
    return {"user": np.nonzero(present)[0], "time": time[present], "won": won[present]}, present


@pytest.mark.parametrize(
    ("whole_days", "jitter", "rate"), [(True, 1, 0.6), (False, 0.3, 0.6), (False, 1, 1)]
)
def test_jitter_does_not_move_auctions_between_rounds(whole_days, jitter, rate):
    random = np.random.default_rng(0)
    start = 20 * random.random(500)
    auctions, present = daily(random, 500, 6, start // 1 if whole_days else start, jitter, rate)
    logs = from_days(auctions, None, 6)
    np.testing.assert_array_equal(logs.has_auction, present)
    first = logs.auction_time[:, :1]
    gaps = auctions["time"] - auctions["time"][np.searchsorted(auctions["user"], auctions["user"])]
    np.testing.assert_allclose((logs.auction_time - first)[present], gaps, atol=1e-7)
    assert from_days(auctions, None, 6, exact_rounds=True).rows["auctions"]["same_round"] > 100


@pytest.mark.parametrize("per_day", [0.3, 1, 3])
def test_auctions_at_random_times_start_round_1(per_day):
    time = np.random.default_rng(0).exponential(1 / per_day, (2000, 6)).cumsum(axis=1)
    auctions = {"user": np.arange(time.size) // 6, "time": time.ravel()}
    assert (from_days(auctions, None, all_won=True).auction_time[:, 0] == 1).all()


def test_the_auction_rate_leaves_out_rounds_after_the_log_ends():
    random = np.random.default_rng(1)
    auctions, _ = daily(random, 20_000, 4, 6 * random.random(20_000), rate=0.5)
    logs = from_days({name: x[auctions["time"] < 6] for name, x in auctions.items()}, None, 4)
    np.testing.assert_allclose(logs.auction_rate, [1, 0.5, 0.5, 0.5], atol=0.02)


@pytest.mark.parametrize(
    ("window", "end", "stray"), [(8, 99, None), (99, 30, None), (8, 99, 40.0), (99, 30, 9000.0)]
)
def test_the_inferred_follow_up_gives_the_true_organic_rate(window, end, stray):
    random = np.random.default_rng(2)
    start = 25 * random.random(5000)
    auctions, _ = daily(random, 5000, 3, start)
    watched = np.minimum(window, end - start)
    user = np.repeat(np.arange(5000), random.poisson(0.3 * watched))
    time = start[user] + random.random(len(user)) * watched[user]
    if stray:
        user, time = np.append(user, start.argmin()), np.append(time, stray)
    logs = from_days(auctions, {"user": user, "time": time})
    assert len(logs.time) / (logs.observed_until - 1).sum() == pytest.approx(0.3, rel=0.03)
    assert len(logs.time) > 0.85 * len(time)
    assert any("all but stop" in warning for warning in logs.warnings) == bool(stray)


def test_doubtful_conversion_logs_are_flagged():
    random = np.random.default_rng(3)
    auctions, _ = daily(random, 500, 3, 20 * random.random(500))
    sales = {"user": auctions["user"], "time": auctions["time"] + random.random(1500)}
    assert not from_days(auctions, sales).warnings
    late = {name: column[sales["time"] > 10] for name, column in sales.items()}
    assert "may not cover" in from_days(auctions, late).warnings[0]
    dated = from_days(auctions, sales | {"time": np.ceil(sales["time"])})
    assert "rounded to 1d" in dated.warnings[0]
    assert dated.rows["conversions"]["duplicate"] == 0


@pytest.mark.parametrize("length", ["1.5h", "1h30m", " 90 Min", 5400, dt.timedelta(minutes=90)])
def test_round_lengths(length):
    assert parse_duration(length, "round_length") == 5400 * 10**6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"round_length": bad}, "round_length: got")
            for bad in ("", "0d", "-1d", "1mo", "1" * 99 + "!")
        ),
        ({"horizon": 0}, "horizon"),
        ({"columns": {"usr": "id"}}, "Did you mean 'user'"),
        ({"columns": {"bid": "offer"}}, "no column for bid"),
        ({"by": "device"}, "no column for segment"),
        ({"end": "soon"}, "end: got 'soon'"),
        ({"end": -5}, "not after the first auction"),
        ({"timezone": "Mars/Olympus"}, "timezone: 'Mars/Olympus' is not known"),
        ({"time_format": "iso-ish"}, "time_format: got"),
        ({"decimal": ";"}, "decimal: got"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        read_logs(
            {"user": [1], "time": [0], "won": [1]}, **{"round_length": "1d", "horizon": 2} | options
        )


def sample_episodes():
    return ib.Episodes.from_events(
        won=[[True, False], [False, True]],
        episode=[0, 0, 1],
        time=[1.5, 1.5, 3.25],
        hob=[[0.25, 0.125], [0.5, 0.125]],
        bid=[[0.5, 0], [0, 0.75]],
        held_out=[[False, True], [False, False]],
        observed_until=[4, 5],
        auction_time=[[1, 2.5], [1, 2.25]],
        has_auction=[[True, True], [False, True]],
    )


def assert_same_episodes(found, expected):
    for name in ("won", "held_out", "has_auction", "observed_until"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_array_equal(found.events()[0], expected.events()[0])
    np.testing.assert_allclose(found.events()[1], expected.events()[1], rtol=2e-7)


def test_format_1_is_still_written_and_read(tmp_path):
    names = ("auctions-1.csv", "conversions-1.csv")
    write_logs(sample_episodes(), ib.auctions.SecondPrice(0.1875), *(tmp_path / n for n in names))
    assert [(tmp_path / n).read_text() for n in names] == [(SAMPLES / n).read_text() for n in names]
    logs = read_logs(*(SAMPLES / name for name in names), round_length="1d", horizon=2)
    assert_same_episodes(logs.episodes, sample_episodes())
    assert logs.price[logs.won].tolist() == [0.25, 0.1875]
    assert logs.auction_time[logs.has_auction].tolist() == [1, 2.5, 2.25]

    (tmp_path / names[0]).write_text((SAMPLES / names[0]).read_text().replace(",1\n", ",2\n"))
    with pytest.raises(ValueError, match="Upgrade ib-jax"):
        read_logs(tmp_path / names[0], round_length="1d", horizon=2)


@pytest.mark.parametrize("suffix", [".tsv", ".csv.gz", ".parquet"])
def test_every_written_format_reads_back(tmp_path, suffix):
    paths = tmp_path / f"a{suffix}", tmp_path / f"c{suffix}"
    write_logs(sample_episodes(), ib.auctions.FirstPrice(), *paths, round_length="6h")
    assert_same_episodes(
        read_logs(*paths, round_length="6h", horizon=2).episodes, sample_episodes()
    )


@pytest.mark.parametrize("second", ["a.csv", "c.xlsx", "absent/c.csv"])
def test_a_refused_path_leaves_neither_log(tmp_path, second):
    with pytest.raises((ValueError, OSError), match=second):
        write_logs(
            sample_episodes(), ib.auctions.FirstPrice(), tmp_path / "a.csv", tmp_path / second
        )
    assert not list(tmp_path.iterdir())


def test_simulated_logs_read_back_as_the_same_arrays(tmp_path):
    model = ib.example_model("organic-3")
    episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.25), 3000)
    write_logs(episodes, model.auction, tmp_path / "a.csv", tmp_path / "c.csv")
    logs = read_logs(tmp_path / "a.csv", tmp_path / "c.csv", round_length="1d", horizon=3)
    assert_same_episodes(logs.episodes, episodes)
    np.testing.assert_array_equal(logs.bid, episodes.bid)
    np.testing.assert_array_equal(logs.price, np.where(logs.won, episodes.hob, np.nan))


def test_the_criteo_layout(reference):
    path = reference / "data" / "criteo-attribution-100.tsv"
    rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
    logs = read_logs(path, round_length="1d", horizon=30)
    assert logs.num_users == len({(row[1], row[2]) for row in rows})
    lags = {row[5]: int(row[4]) - int(row[0]) for row in reversed(rows) if row[3] == "1"}
    np.testing.assert_allclose(np.sort(logs.time - 1) * DAY, sorted(lags.values()))
    assert logs.rows["conversions"]["total"] == logs.rows["auctions"]["total"] == 100
    with pytest.raises(ValueError, match=f"Too few conversions .*: {len(lags)},"):
        advise(logs, 1.0)


def test_the_ipinyou_impressions(reference):
    path = reference / "data" / "ipinyou-2821-impressions.tsv"
    rows = [line.split("\t") for line in path.read_text().splitlines()[1:]]
    logs = read_logs(path, round_length="1h", horizon=24)
    assert logs.num_users == len({row[1] for row in rows})
    assert logs.rows["auctions"]["total"] == 10_000
    assert "compact" in " ".join(logs.notes)
    with pytest.raises(ValueError, match="have no conversions"):
        advise(logs, 1.0)


@pytest.mark.parametrize("other", ["Phone", "phone.", "\uff50hone", "desk"])
def test_one_segment_spelled_in_two_ways_is_named(other):
    auctions = {"user": [1, 2], "time": [0, 0], "won": [1, 0], "device": ["phone", other]}
    logs = read_logs(auctions, round_length="1d", horizon=1, by="device")
    assert any("spell them alike" in warning for warning in logs.warnings) == (other != "desk")
