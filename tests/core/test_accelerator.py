"""What can be known of an accelerator without one: scatters, scratch memory and its limits."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax._core import devices, memory
from ib_jax._core.schedule.batches import in_turn
from ib_jax._core.traced import equations
from ib_jax._core.xla import add_at, max_at, paired
from tests.steps import count

KEY, TINY = jax.random.key(0), ib.example_model("tiny")
# These compile the package's own kernels, which keep the schedule that they were first traced for.
only_if_wide = pytest.mark.skipif(not devices.wide(), reason="needs IB_JAX_TUNE_FOR=gpu")


@pytest.fixture
def wide(monkeypatch):
    monkeypatch.setattr(devices, "_TUNE_FOR", "gpu")


def test_the_counters_count():
    def scatter_thrice(index):
        add = jax.jit(lambda _, table: table.at[index].add(1.0, mode="drop"))
        return jax.lax.fori_loop(0, 3, add, jnp.zeros(4))

    assert count(scatter_thrice, jnp.array([1, 2, 2, 9, 9, 9])) == (3, 2)


@pytest.mark.usefixtures("wide")
def test_a_scatter_leaves_out_zeros_but_not_their_derivatives():
    index, values = jnp.array([0, 0, 0, 0, 1, 1]), jnp.array([0, 0, 0, 5, 1, 2.0])

    def add(values):
        return add_at(jnp.zeros(2) + 0j, index, *paired(values, 2 * values))

    assert add(values).tolist() == [5 + 10j, 3 + 6j]
    assert count(add, values).collisions == 2
    assert jax.grad(lambda x: add(x).imag[0])(values).tolist() == [2, 2, 2, 2, 0, 0]
    assert max_at(jnp.zeros(2), index, values).tolist() == [5, 2]
    assert count(lambda x: max_at(jnp.zeros(2), index, x), values).collisions == 2
    rows = add_at(jnp.zeros((2, 2)), index[3:], jnp.array([[0, np.nan], [0, 1], [0, 0]]))
    np.testing.assert_array_equal(rows, [[0, np.nan], [0, 1]])


@pytest.mark.releases
@only_if_wide
def test_padding_adds_no_collisions():
    """There are 8 episodes and a few conversions, in a page of 1,024 slots."""

    def simulate(key):
        return ib.simulate(key, TINY, TINY.beta, 8, capacity=64)

    def estimate(episodes):
        gradient = jax.grad(ib.log_likelihood, 1)(episodes, TINY.beta, TINY.delay)
        return gradient, ib.pamm(episodes), ib.pamm(episodes, "state")

    assert 0 < count(simulate, KEY).collisions <= 16
    assert 0 < count(estimate, simulate(KEY)).collisions <= 16


@pytest.mark.releases
@only_if_wide
def test_no_scatter_has_complex_numbers():
    episodes = jax.eval_shape(lambda: ib.simulate(KEY, TINY, TINY.beta, 4096, holdout=0.2))
    program = jax.make_jaxpr(lambda e: (ib.fit(e), ib.pamm(e), ib.fit_holdout(e)))(episodes)
    scatters = [e for e in equations(program) if e.primitive.name == "scatter-add"]
    assert {e.outvars[0].aval.dtype.kind for e in scatters} == {"f", "i"}


@pytest.mark.releases
@only_if_wide
@pytest.mark.parametrize("mode", ["vmap", jax.jacfwd, jax.jacrev])
def test_a_batch_of_calls_or_of_derivatives_keeps_to_the_scratch_limit(mode):
    """The programs are only compiled. Taken all at once, their batches need 19 GiB or more."""
    model = ib.example_model("fatigue-50")

    def simulate(key):
        return ib.simulate(key, model, model.beta, 2**20)

    def slope(rate, episodes):
        return jax.grad(ib.log_likelihood, 2)(
            episodes, model.beta, ib.delays.Exponential(rate)
        ).rate

    if mode == "vmap":
        batch = jax.vmap(jax.vmap(lambda key: simulate(key).utility.mean()))
        lowered = jax.jit(batch).lower(jax.random.split(KEY, (4, 4)))
    else:
        lowered = jax.jit(mode(slope)).lower(np.ones(50), jax.eval_shape(simulate, KEY))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 3 * 2**30


@pytest.mark.parametrize("schedule", ["cpu", "gpu"])
def test_taking_turns_changes_no_value_or_derivative(schedule, monkeypatch):
    monkeypatch.setattr(devices, "_TUNE_FOR", schedule)

    def results(wrap, x):
        def value(x):
            total, index = wrap(lambda y, k: (jnp.sin(k * y * x[0]).sum(), y.argmax()))(x, 2.0)
            return total * x[index]

        batch = jax.vmap(jax.vmap(value), in_axes=2)(jnp.outer(x, x)[None])
        return batch, jax.hessian(value)(x), jax.jacrev(jax.grad(value))(x)

    x = jnp.array([0.3, 0.9, 0.5])
    found, wanted = (jax.jit(results, static_argnums=0)(f, x) for f in (in_turn, lambda f: f))
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-4)


def with_a_callback(key):
    return jax.pure_callback(
        np.sin, jax.ShapeDtypeStruct((), "float32"), jax.random.uniform(key, (), "float32")
    )


@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize(
    ("generator", "function"),
    [("rbg", jax.random.uniform), ("unsafe_rbg", jax.random.uniform), (None, with_a_callback)],
)
def test_runs_that_vmap_would_change_take_turns(generator, function):
    key = jax.random.key(0, impl=generator)
    loop = [function(jax.random.fold_in(key, i)) for i in range(4)]
    np.testing.assert_allclose(ib.replicate(key, function, 4), loop, rtol=1e-6)


@pytest.fixture
def cards(monkeypatch):
    """Stand-ins for two CUDA cards, of 8 and 16 GiB."""
    client = SimpleNamespace(platform_version="PJRT C API\ncuda 12090")
    cards = [
        SimpleNamespace(client=client, memory_stats=lambda size=size: {"bytes_limit": size * 2**30})
        for size in (8, 16)
    ]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    monkeypatch.setattr("jaxlib.__version__", "0.11.1")
    devices.backend.cache_clear()
    yield cards
    devices.backend.cache_clear()


def test_only_the_cards_in_use_count_as_memory(cards):
    with pytest.raises(ValueError, match=r"there are 8\.0 GiB"):
        memory.check_fits(10 * 2**30, "", "")
    mesh = SimpleNamespace(local_devices=cards)
    memory.check_fits(10 * 2**30, "", "", mesh)
    with pytest.raises(ValueError, match=r"there are 16\.0 GiB"):
        memory.check_fits(14 * 2**30, "", "", mesh)


@pytest.mark.parametrize("version", ["0.10.2", "0.11.0"])
def test_a_release_with_slow_scatters_warns_once_on_cuda(cards, version, monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert f"!={version}" in "".join(project["optional-dependencies"]["cuda"])
    monkeypatch.setattr("jaxlib.__version__", version)
    monkeypatch.setattr(devices, "_TUNE_FOR", "")
    with pytest.warns(RuntimeWarning, match=f"jaxlib {version}.*cuda extra") as caught:
        assert [devices.wide(), devices.wide()] == [True, True]
    assert len(caught) == 1
    devices.backend.cache_clear()
    cards[0].client.platform_version = "rocm 60400"
    assert devices.wide()  # A warning would be an error.
