"""Stored files open whole. The samples are frozen: never regenerate them."""

import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import ib_jax as ib
import ib_jax.cli.study

SAMPLES = Path(__file__).parents[1] / "samples"
KEY = jax.random.key(0)


def test_the_model_sample(tmp_path):
    model = ib.load_model(SAMPLES / "model-1.json")
    np.testing.assert_array_equal(model.beta, [[0.5, 0], [0.25, 0.75]])
    assert (model.value, model.max_bid, model.organic_rate, model.observed_until) == (
        2,
        1.5,
        0.125,
        6,
    )
    assert (type(model.auction), model.auction.reserve) == (ib.auctions.FirstPrice, 0.25)
    assert [x.tolist() for x in (model.market.prices, model.market.weights)] == [
        [0, 0.5, 1],
        [1, 2, 3],
    ]
    assert [x.tolist() for x in (model.delay.shape, model.delay.rate, model.auction_rate)] == [
        2,
        [1, 1.5],
        [1, 0.5],
    ]
    ib.save_model(model, tmp_path / "model.json")
    jax.tree.map(np.testing.assert_array_equal, ib.load_model(tmp_path / "model.json"), model)


@pytest.mark.parametrize("name", ["episodes-1-simulated.npz", "episodes-1-logged.npz"])
def test_an_episodes_sample_opens_whole_and_saves_the_same(name, tmp_path):
    episodes = ib.load_episodes(SAMPLES / name)
    ib.save_episodes(episodes, tmp_path / "again")
    with np.load(SAMPLES / name) as frozen, np.load(tmp_path / "again") as again:
        assert set(frozen) == set(again) > {"won", "hob", "held_out", "has_auction", "time"}
        for array in frozen:
            np.testing.assert_array_equal(again[array], frozen[array])
        np.testing.assert_array_equal(episodes.won, frozen["won"])
        np.testing.assert_array_equal(episodes.events()[1], frozen["time"])


def test_simulated_episodes_come_back_with_their_bids(tmp_path):
    model = ib.example_model("tiny")
    episodes = ib.simulate(KEY, model, model.beta, 3000)
    ib.save_episodes(episodes, tmp_path / "e.npz")
    loaded = ib.load_episodes(tmp_path / "e.npz")
    for name in ("won", "hob", "bid", "utility"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(episodes, name))
    np.testing.assert_array_equal(loaded.sources(), episodes.sources())


@pytest.mark.parametrize(
    ("make", "first_bid"), [(ib.learners.LikelihoodUcb, 0.303), (ib.learners.PammUcb, 0.254)]
)
def test_a_state_sample_resumes(make, first_bid, tmp_path):
    model = ib.example_model("tiny")
    learner, path = make(model.campaign, 600), SAMPLES / f"state-1-{make.__name__}.npz"
    state = ib.load_state(learner, path)
    assert state.seen == 600
    assert learner.policy(KEY, state)[0, 0] == pytest.approx(first_bid, abs=1e-3)
    ib.save_state(learner, state, tmp_path / "state.npz")
    jax.tree.map(
        np.testing.assert_array_equal, ib.load_state(learner, tmp_path / "state.npz"), state
    )
    with np.load(tmp_path / "state.npz") as again:
        assert again["format"] == (2 if make is ib.learners.LikelihoodUcb else 1)
    with pytest.raises(ValueError, match="another campaign"):
        ib.load_state(make(model.replace(max_bid=2).campaign, 600), path)


def test_an_old_state_migrates_within_a_user_s_own_unless_it_is_damaged(tmp_path):
    inner = ib.learners.LikelihoodUcb(ib.example_model("tiny").campaign, 600)

    class Mine:
        campaign = inner.campaign

        def init(self):
            return {"days": 0, "inner": inner.init()}

    with np.load(SAMPLES / "state-1-LikelihoodUcb.npz") as frozen:
        arrays = {name.replace("state.", "state.inner."): frozen[name] for name in frozen}
    arrays |= {"learner": "Mine", "state.days": 7}
    np.savez(tmp_path / "mine.npz", **arrays)
    state = ib.load_state(Mine(), tmp_path / "mine.npz")
    assert state["days"] == 7
    for name in ("beta", "beta_se", "rate", "organic_rate", "seen"):
        np.testing.assert_array_equal(getattr(state["inner"], name), arrays[f"state.inner.{name}"])
    np.savez(tmp_path / "mine.npz", **arrays | {"state.inner.rate": np.ones(3)})
    with pytest.raises(ValueError, match=r"mine\.npz: the array rate .* damaged"):
        ib.load_state(Mine(), tmp_path / "mine.npz")


def test_the_checkpoint_sample_is_still_recognised(tmp_path):
    name = "study-1-x64.json" if jax.config.jax_enable_x64 else "study-1.json"
    path, done = shutil.copy(SAMPLES / name, tmp_path), []
    learners = {
        "paper": lambda campaign, count: ib.learners.PammUcb(campaign, count, bonus=0.25, explore=2)
    }
    result = ib.study(
        KEY,
        {"tiny": ib.example_model("tiny")},
        learners,
        20,
        2,
        checkpoint=path,
        progress=lambda *x: done.append(x),
    )
    assert done == [(2, 2)]
    assert result.table() == ib.load_study(SAMPLES / name).table()
    assert result.summary()[0]["regret"] > 0


def test_the_study_table_keeps_its_columns(tmp_path):
    ib.cli.study._write_table(ib.load_study(SAMPLES / "study-1.json"), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == (SAMPLES / "study-table-1.csv").read_text()


def test_wrong_or_damaged_archives_are_refused_by_name(tmp_path):
    good, path = (SAMPLES / "episodes-1-logged.npz").read_bytes(), tmp_path / "bad.npz"
    middle = good.index(b"time.npy") + 170
    for content in (b"", b"text", good[:-30], good[:middle] + b"\xff" + good[middle + 1 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"bad\.npz: is damaged"):
            ib.load_episodes(path)
    with pytest.raises(ValueError, match="holds ib-jax learner state"):
        ib.load_episodes(SAMPLES / "state-1-PammUcb.npz")
    np.savez(path, kind="ib-jax episodes", format=3)
    with pytest.raises(ValueError, match="newer"):
        ib.load_episodes(path)
    np.savez(path, kind="ib-jax episodes", format=1, won=np.array([{}]))
    with pytest.raises(ValueError, match="damaged"):
        ib.load_episodes(path)


def test_an_archive_that_declares_a_huge_array_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "e.npz", "w") as archive, archive.open("won.npy", "w") as file:
        header = {"descr": "|b1", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="declares 100,000,000,000,000 bytes, above the limit"):
        ib.load_episodes(tmp_path / "e.npz")
