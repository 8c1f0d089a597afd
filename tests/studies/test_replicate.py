import functools
import itertools
import random
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax.studies.runs import Runs

KEY, TINY = jax.random.key(3), ib.example_model("tiny")


def draw(key):
    return {"x": jax.random.normal(key, (2,)), "pair": (jax.random.bernoulli(key), None)}


def expected(function, count):
    return jax.vmap(lambda i: function(jax.random.fold_in(KEY, i)))(np.arange(count))


def assert_same(found, wanted):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), found, wanted)


@pytest.mark.parametrize("count", [1, 7, 3001])
def test_run_i_has_key_i_however_it_is_run(count):
    mesh = jax.make_mesh((2,), ("a",))
    assert_same(ib.replicate(KEY, draw, count), expected(draw, count))
    assert_same(ib.replicate(KEY, draw, count, mesh), expected(draw, count))
    assert_same(
        jax.jit(lambda key: ib.replicate(key, draw, count, mesh))(KEY), expected(draw, count)
    )


def test_the_package_s_records_come_back_stacked():
    def run(key):
        return ib.pamm(ib.simulate(key, TINY, TINY.beta, 3000))

    runs = ib.replicate(KEY, run, 3)
    assert_same(jax.tree.map(lambda x: x[2], runs), run(jax.random.fold_in(KEY, 2)))


def test_a_function_that_uses_numpy_runs_in_python():
    def count(key):
        return len(ib.simulate(key, TINY, TINY.beta, 3000).events()[0])

    assert ib.replicate(KEY, count, 2).tolist() == [
        count(jax.random.fold_in(KEY, i)) for i in (0, 1)
    ]


def test_a_changed_global_is_seen():
    scale = {"by": 1.0}

    def run(key):
        return scale["by"] * jax.random.uniform(key)

    before = ib.replicate(KEY, run, 4)
    scale["by"] = 3.0
    assert_same(ib.replicate(KEY, run, 4), 3 * before)


MADE = []


def interrupted_once(key):
    MADE.append(float(jax.random.uniform(key)))
    if len(MADE) == 5:
        raise KeyboardInterrupt
    return MADE[-1]


def test_an_interrupted_study_resumes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        ib.replicate(KEY, interrupted_once, 8, checkpoint=tmp_path / "c.npz")
    runs = ib.replicate(KEY, interrupted_once, 8, checkpoint=tmp_path / "c.npz")
    assert_same(runs, expected(jax.random.uniform, 8))
    assert len(MADE) == 5 + 1 + 4, "one finished run is checked, and only the others are made"


def test_a_checkpoint_serves_more_or_fewer_runs_and_no_other_study(tmp_path):
    path = tmp_path / "c.npz"
    for count in (5, 9, 3):
        assert_same(ib.replicate(KEY, draw, count, checkpoint=path), expected(draw, count))
    good = path.read_bytes()
    for content, key, function, message in [
        (good, jax.random.key(4), draw, "another key"),
        (good, KEY, lambda key: draw(key) | {"x": draw(key)["x"] * 1.0001}, "another function"),
        (good[:-40], KEY, draw, "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"c\.npz.*{message}"):
            ib.replicate(key, function, 12, checkpoint=path)
        assert path.read_bytes() == content


def test_a_checkpoint_from_other_software_is_known_by_its_results(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "samples/replicate-1.npz", tmp_path)
    with pytest.raises(ValueError, match="another function"):
        ib.replicate(KEY, lambda key: draw(jax.random.fold_in(key, 1)), 9, checkpoint=path)
    assert_same(ib.replicate(KEY, draw, 9, checkpoint=path), expected(draw, 9))


class Coin:
    def __init__(self, generator):
        self.generator = generator

    def __call__(self, key):
        return self.generator.random() < 0.05


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda key: np.random.default_rng().random() + 0 * jax.random.normal(key), 2),
        (lambda key: jnp.asarray(np.random.default_rng().random(3)), 2),
        (lambda key: jax.lax.map(lambda x: x * np.random.default_rng().random(), jnp.ones(1)), 2),
        # Two tracings of these seldom differ.
        (lambda key: np.random.random() < 0.05, 400),
        (lambda key: random.random() < 0.05, 400),
        (Coin(np.random.default_rng(0)), 400),
        (functools.partial(Coin.__call__, Coin(random.Random(0))), 400),
    ],
)
def test_random_numbers_from_elsewhere_differ_between_runs(function, count):
    """The chance that 400 of these coins fall alike is 1e-9."""
    runs = ib.replicate(KEY, function, count)
    assert np.any(runs != runs[:1])
    with pytest.raises(ValueError, match="NumPy's random numbers"):
        jax.jit(lambda key: ib.replicate(key, function, 2))(KEY)


def test_a_function_with_fixed_random_numbers_is_still_compiled():
    def run(key):
        np.random.seed(0)
        return jax.lax.map(lambda x: x * jax.random.normal(key), np.random.random(3))

    assert Runs(KEY, run).traced is not None
    assert Runs(KEY, lambda key: ib.fit(ib.simulate(key, TINY, TINY.beta, 99))).traced is not None


def test_a_reused_buffer_keeps_each_run():
    row = np.zeros(2)

    def run(key):
        row[:] = np.asarray(draw(key)["x"])
        return row

    assert_same(ib.replicate(KEY, run, 4), expected(draw, 4)["x"])


def test_an_exception_names_its_run():
    first = np.argmax(expected(jax.random.uniform, 50) > 0.9)
    with pytest.raises(ZeroDivisionError, match=f"This was run {first},"):
        ib.replicate(KEY, lambda key: 1 / (float(jax.random.uniform(key)) <= 0.9), 50)


SETTINGS, CRITICAL = {"scale": 1.0}, 9.0


def single(key):
    return jax.random.normal(key, dtype="float32")


def scaled(key):
    return SETTINGS["scale"] * float(single(key))


def clipped(key):
    return min(scaled(key), CRITICAL)


def test_a_changed_global_is_seen_on_resuming(tmp_path, monkeypatch):
    path = tmp_path / "c.npz"
    ib.replicate(KEY, clipped, 6, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setitem(SETTINGS, "scale", 1.001)
        with pytest.raises(ValueError, match=r"another function, or other values of .*\.SETTINGS"):
            ib.replicate(KEY, clipped, 6, checkpoint=path)
    monkeypatch.setitem(globals(), "CRITICAL", 8.0)
    with pytest.warns(RuntimeWarning, match=r"reads \S*CRITICAL, which had other values"):
        ib.replicate(KEY, clipped, 6, checkpoint=path)


def test_a_checkpoint_with_globals_keeps_opening(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).parents[1] / "samples/replicate-2.npz", tmp_path)
    assert_same(ib.replicate(KEY, clipped, 6, checkpoint=path), expected(single, 6))
    monkeypatch.setitem(globals(), "CRITICAL", 8.0)
    with pytest.warns(RuntimeWarning, match="CRITICAL"):
        ib.replicate(KEY, clipped, 6, checkpoint=path)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e5m2])
def test_a_checkpoint_keeps_jax_s_own_types(dtype, tmp_path):
    def run(key):
        return jax.random.normal(key).astype(dtype)

    ib.replicate(KEY, run, 3, checkpoint=tmp_path / "c.npz")
    runs = ib.replicate(KEY, run, 5, checkpoint=tmp_path / "c.npz")
    assert (runs.dtype, runs.tolist()) == (dtype, expected(run, 5).tolist())


CLOCK, GENERATOR = itertools.count(), np.random.default_rng(0)


def test_a_timing_does_not_stop_a_study_from_resuming(tmp_path):
    def timed(key):
        np.random.seed(jax.random.key_data(key).tolist())
        return {"value": np.random.random(), "clock": next(CLOCK)}

    first = ib.replicate(KEY, timed, 3, checkpoint=tmp_path / "c.npz")
    more = ib.replicate(KEY, timed, 5, checkpoint=tmp_path / "c.npz")
    assert more["clock"][:3].tolist() == first["clock"].tolist()
    assert_same(more["value"], ib.replicate(KEY, timed, 5)["value"])


def test_a_study_that_would_repeat_its_draws_does_not_resume(tmp_path, monkeypatch):
    def run(key):
        return GENERATOR.random()

    ib.replicate(KEY, run, 3, checkpoint=tmp_path / "c.npz")
    monkeypatch.setitem(globals(), "GENERATOR", np.random.default_rng(0))  # As in a new process.
    with pytest.raises(ValueError, match="do not come from its key"):
        ib.replicate(KEY, run, 5, checkpoint=tmp_path / "c.npz")


def test_a_checkpoint_waits_for_a_reader_to_close_it(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [2]

    def as_on_windows(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError("in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("ib_jax.files.atomic._PAUSES", (0, 0))
    ib.replicate(KEY, draw, 1, checkpoint=tmp_path / "c.npz")
    refusals[0] = 99
    with pytest.raises(PermissionError):
        ib.replicate(KEY, draw, 2, checkpoint=tmp_path / "c.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["c.npz"]


@pytest.mark.parametrize("terminal", [False, True])
def test_only_a_terminal_shows_progress(terminal, monkeypatch, capsys):
    clock = iter(range(0, 10**6, 3))
    monkeypatch.setattr("ib_jax.studies.progress.time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    ib.replicate(KEY, draw, 7)
    assert ("7 of 7 runs" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize(
    ("function", "count", "message"),
    [
        (3, 2, "function: got 3"),
        (draw, 0, "num_runs"),
        (lambda key: "text", 2, "expected a pytree of arrays"),
        (lambda key: None, 2, "no array"),
        (lambda key: np.zeros(int(jax.random.randint(key, (), 0, 99))), 3, "other shapes"),
        (lambda key: ib.simulate(key, TINY, [[1.0]], 5), 2, "policy"),
    ],
)
def test_bad_input(function, count, message):
    with pytest.raises(ValueError, match=message):
        ib.replicate(KEY, function, count)
