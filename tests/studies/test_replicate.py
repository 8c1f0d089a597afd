import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ib_jax as ib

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
