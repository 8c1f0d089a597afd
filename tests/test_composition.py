"""The package inside other people's JAX programs."""

import contextlib
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import ib_jax as ib
from ib_jax._core import devices
from ib_jax._core.schedule import add_up
from ib_jax.studies.streaming import _Sums

KEY = jax.random.key(0)


EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: EVENTS.append(event))


@contextlib.contextmanager
def counting():
    """Counts traces and compilations of whole programs."""
    counts, start = {}, len(EVENTS)
    yield counts
    for name in ("jaxpr_trace", "jaxpr_to_mlir_module"):
        counts[name] = sum(event.endswith(f"/{name}_duration") for event in EVENTS[start:])


def test_new_values_never_recompile():
    def everything(model, seed):
        episodes = ib.simulate(jax.random.key(seed), model, ib.plan(model).policy, 500)
        ib.evaluate(model, ib.plan(model, np.linspace(0, model.max_bid, 9)).policy)
        ib.pamm(episodes)

    model = ib.example_model("fatigue-6")
    other = model.replace(
        beta=np.asarray(model.beta) * 1.5, value=2, organic_rate=0.01, observed_until=9
    )
    with counting() as first:
        everything(model, 0)
    with counting() as second:
        everything(other, 1)
    assert first["jaxpr_to_mlir_module"] > 0 == second["jaxpr_to_mlir_module"]


def test_a_loop_over_sizes_compiles_a_handful_of_programs():
    model, sizes = ib.example_model("organic-3"), range(1100, 5000, 13)
    policy, arrays = ib.policies.flat(model, 0.3), []
    with counting() as counts:
        for size in sizes:
            assert ib.simulate(KEY, model, policy, size).utility.shape == (size,)
            arrays.append(len(jax.live_arrays()))
    assert counts["jaxpr_to_mlir_module"] < 5
    assert arrays[-1] <= arrays[0]


def test_a_learning_run_compiles_the_same_programs_however_long():
    model = ib.example_model("fatigue-3")
    learner = ib.learners.LikelihoodUcb(model.campaign, 10**5)
    with counting() as short:
        ib.learn(KEY, model, learner, 3)
    with counting() as long:
        ib.learn(KEY, model, learner, 10**5)
    assert 0 < short["jaxpr_to_mlir_module"] <= 8
    assert long == {"jaxpr_trace": 0, "jaxpr_to_mlir_module": 0}


def test_updates_of_any_size_share_one_program():
    learner, rng = ib.learners.LikelihoodUcb(ib.Campaign(2), 1000), np.random.default_rng(0)
    state, sizes, traces = learner.init(), [1, 7, 300, 2500], []
    for size in sizes:
        won, hob = np.ones((size, 2), bool), rng.random((size, 2))
        episodes = ib.Episodes.from_events(
            won, np.arange(size), 1 + rng.exponential(1, size), hob=hob
        )
        with counting() as counts:
            state = learner.update(state, episodes)
        traces.append(counts["jaxpr_to_mlir_module"])
    assert traces[1:] == [1, 1, 1], "only the padding is compiled again"
    assert (state.seen, state.prices.counts.sum()) == (sum(sizes), 2 * sum(sizes))
    assert state.beta[0, 0] + state.beta[1, 0] == pytest.approx(1, abs=0.05)


def test_simulation_and_estimation_under_jit_and_vmap():
    model = ib.example_model("tiny")

    def replicate(key, model):
        episodes = ib.simulate(key, model, ib.plan(model).policy, 2000)
        return episodes, ib.pamm(episodes).beta, ib.fit(episodes).beta

    keys = jax.random.split(KEY, 2)
    batch = jax.jit(jax.vmap(replicate, (0, None)))(keys, model)
    alone = replicate(keys[1], model)
    np.testing.assert_array_equal(batch[0].won[1], alone[0].won)
    np.testing.assert_allclose(batch[0].bid[1], alone[0].bid, rtol=1e-6)
    np.testing.assert_allclose(batch[1][1], alone[1], rtol=1e-3)
    np.testing.assert_allclose(batch[2][1], alone[2], atol=3e-3)


@pytest.mark.parametrize("make", [ib.learners.LikelihoodUcb, ib.learners.PammUcb])
def test_learner_steps_inside_scan(make):
    model = ib.example_model("tiny")
    learner = make(model.campaign, 8000)

    def step(state, key):
        policy = learner.policy(key, state)
        return learner.update(state, ib.simulate(key, model, policy, 200)), ib.evaluate(
            model, policy
        )

    state, values = jax.lax.scan(step, learner.init(), jax.random.split(KEY, 40))
    assert (state.seen, state.dropped) == (8000, 0)
    assert values[-1] > 0.93 * ib.plan(model).value


def kernels():
    model = ib.example_model("organic-3")
    policy, grid = ib.policies.flat(model, 0.3), jnp.linspace(0, 1, 11)
    first_price = model.replace(auction=ib.auctions.FirstPrice())
    discrete = first_price.replace(market=ib.markets.Histogram([0.1, 0.3], [1, 1]))
    episodes = jax.eval_shape(lambda: ib.simulate(KEY, model, policy, 100, holdout=0.2))
    environment = ib.Environment(model)

    def learn(make):
        return lambda key: ib.learn(key, model, make(model.campaign, 50), 50).regret

    return {
        "plan": (
            lambda *ms: [(ib.plan(m).value, ib.plan(m, grid).value) for m in ms],
            model,
            first_price,
            discrete,
        ),
        "budget": (lambda m: ib.plan_budget(m, 0.1), model),
        "evaluate": (jax.grad(ib.evaluate, (0, 1)), model, policy),
        "simulate": (lambda k, m: ib.simulate(k, m, policy, 100), KEY, model),
        "stream": (
            lambda e: add_up(_Sums.add, e._stack, None, None, None, zero=_Sums.zero),
            episodes,
        ),
        "pamm": (
            lambda e: (ib.pamm(e), ib.pamm(e, "state", True, delay=ib.delays.Gamma(2, 1))),
            episodes,
        ),
        "fit": (lambda e: ib.fit(e, organic=True), episodes),
        "fit_holdout": (ib.fit_holdout, episodes),
        "likelihood_ucb": (learn(ib.learners.LikelihoodUcb), KEY),
        "pamm_ucb": (learn(ib.learners.PammUcb), KEY),
        "environment": (lambda k: environment.step(k, environment.reset(k)[1], 0.3), KEY),
    }


@pytest.fixture
def wide_schedule(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(devices, "_TUNE_FOR", "gpu")
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("wide_schedule")
@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_and_tpu():
    for name, (kernel, *arguments) in kernels().items():
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves, kernel=kernel, structure=structure):
            return jax.tree.leaves(kernel(*jax.tree.unflatten(structure, leaves)))

        exported = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves)
        text = exported.mlir_module()
        assert "callback" not in text, name
        products = [line for line in text.splitlines() if "dot_general" in line and "f32" in line]
        assert all("HIGHEST" in line for line in products), name


class Exponential(ib.markets.Market):
    mean: float

    def cdf(self, price, h):
        return -jnp.expm1(-price / self.at(self.mean, h, price))

    def partial_mean(self, price, h):
        mean = self.at(self.mean, h, price)
        return mean - (mean + price) * jnp.exp(-price / mean)

    def quantile(self, u, h):
        return -self.at(self.mean, h, u) * jnp.log1p(-u)


class Halfway(ib.auctions.Auction):
    """The winner pays the mean of the two highest bids."""

    def payment(self, bid, hob, h):
        return (bid + hob) / 2

    def expected_payment(self, market, bid, h):
        return (bid * market.cdf(bid, h) + market.partial_mean(bid, h)) / 2


def test_a_user_s_market_and_auction_plug_in():
    model = ib.example_model("tiny").replace(market=Exponential([0.2, 0.3]), auction=Halfway())
    plan = ib.plan(model)
    assert plan.value == pytest.approx(
        float(ib.plan(model, np.linspace(0, 1, 5000)).value), rel=1e-5
    )
    assert np.abs(jax.grad(ib.evaluate, 1)(model, plan.policy)).max() < 2e-3
    total = ib.stream(KEY, model, plan.policy, 100_000)
    assert abs(total.utility - plan.value) < 3.3 * total.utility_se
    with pytest.raises(ValueError, match=r"market\.mean"):
        model.replace(market=Exponential([0.2, 0.3, 0.4]))


def test_importing_changes_nothing_and_starts_nothing():
    program = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import ib_jax, ib_jax.cli.main
assert not xla_bridge.backends_are_initialized()
assert {name: jax.config.values[name] for name in before} == before
assert not {"polars", "matplotlib", "gymnax", "pandas", "optax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
