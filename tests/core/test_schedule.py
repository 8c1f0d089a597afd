"""The code that ships, with XLA's optimiser on, under each schedule."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax._core.schedule import Blocks, Highest, add_up, room_for

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)
STRICT = {"JAX_ENABLE_X64": "1", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}


def run(*arguments, **settings):
    environment = os.environ | {"JAX_NUMPY_RANK_PROMOTION": "raise"} | settings
    done = subprocess.run(
        [sys.executable, "-W", "error", *arguments],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    "settings",
    [
        {"IB_JAX_TUNE_FOR": "cpu", "XLA_FLAGS": ""},
        {"IB_JAX_TUNE_FOR": "gpu", "XLA_FLAGS": ""},
        STRICT,
    ],
    ids=["cpu", "gpu", "x64-strict"],
)
@pytest.mark.slow
def test_the_kernels_give_the_first_release_s_results(settings):
    found = run("-m", "tests.core.kernels", **settings)
    frozen = json.loads((ROOT / "tests/samples/results-1.json").read_text())
    # fit_holdout has since been corrected for small samples, which must move it little here.
    held = json.loads((ROOT / "tests/samples/holdout-results-2.json").read_text())
    for name, allowed in (("beta", 0.2), ("error", 0.1)):
        assert (abs(np.subtract(held[name], frozen[name][8:11])) / held["error"]).max() < allowed
        frozen[name][8:11] = held[name]
    assert found["exact"] == frozen["exact"]
    np.testing.assert_allclose(found["close"], frozen["close"], rtol=1e-3, atol=2e-3)
    np.testing.assert_array_less(
        np.abs(np.subtract(found["beta"], frozen["beta"])) / frozen["error"], 0.05
    )
    np.testing.assert_allclose(found["error"], frozen["error"], rtol=0.02)
    assert found["regret"]["PammUcb"] == pytest.approx(frozen["regret"]["PammUcb"], rel=0.05)
    assert found["regret"]["LikelihoodUcb"] < 0.01


STEPS = """
import json, jax, ib_jax as ib
from tests.steps import count_steps
model, key = ib.example_model("fatigue-4"), jax.random.key(0)
simulate = lambda key, count=2**16: ib.simulate(key, model, model.beta, count)
episodes, learner = simulate(key), ib.learners.LikelihoodUcb(model.campaign, 2**16)
gradient = lambda e: jax.grad(ib.log_likelihood, 1)(e, model.beta, model.delay)
small = lambda key: ib.pamm(simulate(key, 2000)).effect
print(json.dumps({
    "simulate": count_steps(simulate, key),
    "gradient": count_steps(gradient, episodes),
    "pamm": count_steps(lambda e: (ib.pamm(e), ib.pamm(e, "state")), episodes),
    "fit": count_steps(ib.fit, episodes),
    "learn": count_steps(lambda key: ib.learn(key, model, learner, 2**16).regret, key),
    "runs": [count_steps(lambda key: ib.replicate(key, small, n), key) for n in (1, 64)],
}))
"""


@pytest.mark.slow
def test_the_wide_schedule_takes_few_steps():
    """There are 64 blocks, so a pass that took them one by one would break its bound."""
    steps = run("-c", STEPS, IB_JAX_TUNE_FOR="gpu")
    bounds = {"simulate": 40, "gradient": 15, "pamm": 30, "fit": 300, "learn": 5000}
    assert {name: steps[name] for name, bound in bounds.items() if steps[name] > bound} == {}
    assert steps["runs"][1] <= 2 * steps["runs"][0]


def test_an_accelerator_s_sizes_share_their_programs(monkeypatch):
    monkeypatch.setattr("ib_jax._core.devices._TUNE_FOR", "gpu")
    counts = np.arange(1, 1025)
    made = np.array([room_for(int(count)) for count in counts])
    assert np.all((counts <= made) & (made < 1.25 * counts))
    assert len(set(made[512:])) == 4


def _terms(row):
    return row.sum(), Highest(row.max())


@pytest.mark.parametrize(("first", "count", "stride"), [(0, None, 1), (3, 150, 1), (5, 170, 7)])
def test_a_sum_over_blocks_is_the_same_on_threads_and_in_a_program(first, count, stride):
    rows = np.random.default_rng(0).integers(0, 1000, (200, 3)).astype(np.int32)
    blocks = Blocks(jnp.asarray(rows), 200, None, first, count, stride)
    chosen = rows[first:][:count:stride]
    for total, highest in add_up(_terms, blocks), jax.jit(lambda b: add_up(_terms, b))(blocks):
        assert (total, highest.value) == (chosen.sum(), chosen.max())


def test_a_long_float32_sum_keeps_its_small_terms():
    total = add_up(jnp.sum, Blocks.of(jnp.full((2**14, 1), 0.1, jnp.float32)))
    assert total == pytest.approx(1638.4, rel=1e-5)


@pytest.mark.parametrize(
    "make",
    [lambda: jax.make_mesh((2,), ("a",)), lambda: jax.sharding.Mesh(jax.devices(), "a")],
    ids=["explicit", "automatic"],
)
def test_derivatives_on_a_mesh(make):
    model = ib.example_model("tiny")

    def derivatives(mesh):
        episodes = ib.simulate(KEY, model, model.beta, 4096, mesh)
        gradient = jax.grad(lambda beta: ib.log_likelihood(episodes, beta, model.delay))
        curvature = jax.jit(lambda beta: jax.jvp(gradient, (beta,), (beta,))[1])(model.beta)
        return gradient(model.beta), jax.jit(gradient)(model.beta), curvature

    np.testing.assert_allclose(derivatives(make()), derivatives(None), rtol=1e-3, atol=0.01)
