"""Picking and joining episodes, against the same done to their arrays in plain Python."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax._core.schedule import map_blocks

FIELDS = ("won", "hob", "bid", "held_out", "has_auction", "auction_time", "utility")
MODEL = ib.example_model("tiny").replace(organic_rate=0.3, observed_until=5, auction_rate=0.8)


def simulated(seed, bid=0.6, size=40):
    return ib.simulate(jax.random.key(seed), MODEL, ib.policies.flat(MODEL, bid), size, holdout=0.2)


def logged(**changes):
    rng = np.random.default_rng(0)
    arrays = {
        "won": rng.random((40, 2)) < 0.5,
        "episode": rng.integers(0, 40, 70),
        "time": rng.uniform(1, 4, 70),
        "hob": rng.random((40, 2)),
        "bid": rng.random((40, 2)),
        "observed_until": rng.uniform(4, 9, 40),
        "auction_time": rng.random((40, 2)) + np.array([[1, 2]]),
    }
    return ib.Episodes.from_events(**arrays | changes)


def users(episodes):
    """One dictionary for each episode, of all that it records."""
    episode, time = episodes.events()
    arrays = {name: np.asarray(x) for name in FIELDS if (x := getattr(episodes, name)) is not None}
    arrays["until"] = np.broadcast_to(episodes.observed_until, len(episodes))
    events = {"time": time} | ({"source": episodes.sources()} if "utility" in arrays else {})
    return [
        {name: array[i].tolist() for name, array in arrays.items()}
        | {name: array[episode == i].tolist() for name, array in events.items()}
        for i in range(len(episodes))
    ]


@pytest.mark.parametrize("make", [logged, lambda: simulated(0)], ids=["logged", "simulated"])
def test_an_index_keeps_all_that_is_recorded(make):
    episodes = make()
    everyone, repeats = users(episodes), np.random.default_rng(1).integers(-40, 40, 40)
    mask = np.arange(40) % 5 > 0
    for index in (slice(None, 7, -1), mask, jnp.asarray(mask), repeats, repeats.tolist()):
        rows = np.arange(40)[index]
        assert users(episodes[index]) == [everyone[i] for i in rows]


def test_a_resample_may_fill_several_blocks():
    episodes, rows = simulated(0), np.random.default_rng(1).integers(0, 40, 2500, np.uint8)
    counts = np.bincount(episodes.events()[0], minlength=40)
    np.testing.assert_array_equal(
        np.bincount(episodes[rows].events()[0], minlength=2500), counts[rows]
    )


def test_joined_episodes_keep_each_policys_bids():
    a, b = simulated(0), simulated(1, bid=0.3)
    assert users(a + b) == users(a) + users(b)
    assert (a + b).observed_until.shape == ()


def test_joining_fills_in_what_one_part_leaves_unsaid():
    a, b = simulated(0), logged()
    first = [{k: v for k, v in user.items() if k not in ("utility", "source")} for user in users(a)]
    assert users(a + b) == [user | {"auction_time": [1, 2]} for user in first] + [
        user | {"held_out": [False] * 2, "has_auction": [True] * 2} for user in users(b)
    ]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (3, r"such as \[3\]"),
        ((0, 1), "expected a slice"),
        ([0.0, 1.0], "expected a slice"),
        ([[0], [1, 2]], "expected a slice"),
        (slice(0.5), "expected a slice"),
        ("won", "expected a slice"),
        (np.ones((40, 2), bool), "expected a slice"),
        (np.ones(39, bool), "39 entries, expected 40"),
        (np.zeros(40, bool), "picks none"),
        (slice(40, None), "picks none"),
        ([], "picks none"),
        ([0, 40], "got 40 at index .1.; it must be from -40 to 39"),
        ([-41], "got -41"),
    ],
)
def test_a_bad_index_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        logged()[index]


def test_what_cannot_be_joined_is_refused():
    episodes = logged()
    with pytest.raises(ValueError, match="horizons 2 and 1 differ"):
        episodes + ib.Episodes.from_events([[True]], [], [])
    with pytest.raises(ValueError, match="only one of the two records bid"):
        episodes + logged(bid=None)
    with pytest.raises(TypeError):
        episodes + 1
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda episodes: episodes + episodes)(episodes)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda rows: episodes[rows])(np.arange(3))


def test_concrete_episodes_can_be_picked_inside_jit():
    episodes = simulated(0)
    won = jax.jit(lambda: episodes[::-1].won)()
    np.testing.assert_array_equal(won, np.asarray(episodes.won)[::-1])


def test_episodes_stay_one_object_to_python_and_numpy():
    episodes = logged()
    assert episodes
    assert not isinstance(episodes, Iterable)
    assert np.asarray(episodes).item() is episodes
    assert np.array([episodes, episodes], object).tolist() == [episodes, episodes]
    for unpack in (list, reversed):
        with pytest.raises(TypeError):
            unpack(episodes)


def with_a_heavy_buyer(users=9000, heavy=20_000):
    """The third block has the heavy buyer, and the second has no conversions."""
    rng = np.random.default_rng(0)
    episode = np.r_[:1024, 2048:users, np.full(heavy, 2050)]
    won, hob = rng.random((users, 2)) < 0.5, rng.random((users, 2))
    time = rng.uniform(1, 7, len(episode)).astype(np.float32)
    return ib.Episodes.from_events(won, episode, time, hob, observed_until=8), episode, time


def test_a_heavy_buyer_costs_only_their_own_conversions():
    def size(heavy):
        return sum(x.nbytes for x in jax.tree.leaves(with_a_heavy_buyer(200_000, heavy)[0]))

    # A slot has at most ten bytes, and rounding to a power of two at most doubles the slots.
    assert size(100_000) - size(0) < 2 * 10 * 300_000


def _owners_and_times(block, page):
    return jnp.stack([(block.number * block.width + page.owner).astype(block.dtype), page.time], 1)


def _from_slot(block, first):
    return block.slots(first, 1500)


@pytest.mark.parametrize("heavy", [0, 20_000], ids=["own pages", "pool"])
def test_every_way_to_read_conversions_finds_the_same(heavy):
    episodes, episode, time = with_a_heavy_buyer(heavy=heavy)
    assert (episodes._blocks.pool is not None) == (heavy > 0)
    order = np.lexsort((time, episode))
    episode, time = episode[order], time[order]
    np.testing.assert_array_equal(episodes.events(), (episode, time))
    np.testing.assert_array_equal(episodes._per_event(_owners_and_times).T, (episode, time))

    size = np.prod(episodes._blocks.page_shape)
    block, slot = np.divmod(episodes._slots()[0], size)
    times, owners = np.full((9, 2 * size + 2000), np.inf), np.zeros((9, 2 * size + 2000))
    times[block, slot], owners[block, slot] = time, episode - 1024 * block
    for first in (0, 700, size - 3, 2 * size):
        page = map_blocks(_from_slot, episodes._stack, np.int32(first))
        np.testing.assert_array_equal(page.time, times[:, first : first + 1500])
        owner = np.where(page.time < np.inf, page.owner, 0)
        np.testing.assert_array_equal(owner, owners[:, first : first + 1500])


def test_kernels_give_the_same_from_a_pool(monkeypatch):
    def results(episodes):
        learner = ib.learners.LikelihoodUcb(MODEL.campaign, len(episodes))
        gradient = jax.jit(jax.grad(ib.log_likelihood, 1))
        return (
            gradient(episodes, MODEL.beta, MODEL.delay, 0.3),
            ib.pamm(episodes, pool_rate=True).beta,
            learner.update(learner.init(), episodes).beta,
        )

    pooled = with_a_heavy_buyer()[0]
    monkeypatch.setattr("ib_jax._core.packing._MOST_PADDING", np.inf)
    padded = with_a_heavy_buyer()[0]
    assert padded._blocks.pool is None
    np.testing.assert_allclose(results(pooled), results(padded), rtol=1e-4, equal_nan=False)
