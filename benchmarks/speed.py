"""Each kernel beside its baselines: the same work, in turns, with the outputs checked to agree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import ib_jax as ib
from benchmarks import common
from benchmarks.baselines import with_c, with_numba, with_numpy, with_quantecon, with_tick
from benchmarks.baselines.problem import Problem, means
from benchmarks.timing import Timing, race
from ib_jax._core.blocks import across, sum_blocks
from ib_jax._core.compile import tuned_jit
from ib_jax._core.draws import uniform_pair

EPISODES, TICK_EPISODES, MODELS = 2**20, 2**11, 256
OURS, SQUARE = "**ib_jax**", "QuantEcon, with all H gaps in every round"


def _publish(name: str, timings: dict[str, Timing], unit: str, scale: dict[str, float]) -> None:
    """`scale` turns a contender's seconds into `unit`; the default is the entry under ''."""
    cost = {key: timing.seconds * scale.get(key, scale[""]) for key, timing in timings.items()}
    rows = [
        (
            key,
            f"{cost[key]:,.0f}",
            f"{cost[key] / cost[OURS]:,.2f}",
            f"{timing.compile:.1f}",
            f"{timing.mebibytes:,.0f}",
        )
        for key, timing in timings.items()
    ]
    header = "Implementation", unit, "Time over ib_jax's", "Compile, s", "Peak rise, MiB"
    common.publish("performance.md", name, common.table(header, rows))


def _request() -> tuple[ib.Model, Array]:
    model = common.model("fatigue-50")
    return model, ib.plan(model).policy


def _floor(per_block: Callable[[Array], Array]) -> Callable[[], Array]:
    """`per_block(index)` for each block of the simulation, on every device."""
    mesh = common.mesh()
    run = tuned_jit()(across(mesh, functools.partial(lax.map, per_block), [True], True))
    return lambda: run(np.arange(-(-EPISODES // 1024 // mesh.size) * mesh.size, dtype=np.uint32))


def _bits(index: Array) -> Array:
    # A word for each auction, two for each conversion, and one for each episode's count.
    rows, lanes = (
        jnp.arange(31, dtype=jnp.uint32)[:, None],
        jnp.arange(1024, dtype=jnp.uint32)[None],
    )
    return uniform_pair((index, index), lanes, rows, index < 2**30)[0][0, 0]


def simulation() -> None:
    common.publish("performance.md", "hardware", common.hardware() + ".")
    model, policy = _request()
    problem, key, mesh = Problem.of(model, policy), jax.random.key(0), common.mesh()
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(ib.simulate(key, model, policy, EPISODES)))
    tick = f"tick, scaled up from {TICK_EPISODES:,} episodes"
    timings = race(
        {
            OURS: lambda: ib.simulate(key, model, policy, EPISODES, mesh),
            "ib_jax without a mesh (one core)": lambda: ib.simulate(key, model, policy, EPISODES),
            "C with OpenMP, an episode at a time": lambda: with_c.simulate(
                "by_episode", problem, EPISODES, 0
            ),
            "C with OpenMP, in SIMD blocks": lambda: with_c.simulate(
                "by_block", problem, EPISODES, 0
            ),
            "Numba, parallel": lambda: with_numba.simulate(problem, EPISODES, 0),
            "NumPy (one core)": lambda: with_numpy.simulate(problem, EPISODES, 0),
            tick: lambda: with_tick.simulate(problem, TICK_EPISODES, 0),
            "Floor: the random bits alone": _floor(_bits),
            "Floor: writing the output alone": _floor(
                lambda index: jnp.full(stored // 4096, index)
            ),
        },
        lambda name, result: None if name.startswith("Floor") else means(result),
    )
    for name, timing in timings.items():
        if timing.check is not None:
            np.testing.assert_allclose(
                timing.check,
                timings[OURS].check,
                rtol=0.06 if name == tick else 0.004,
                err_msg=name,
            )
    _publish("simulation", timings, "ms", {"": 1e3, tick: 1e3 * EPISODES / TICK_EPISODES})


def _episodes() -> tuple[ib.Model, ib.Episodes, Callable[[], Any]]:
    """The benchmark's episodes, and a pass that only reads their wins and conversions."""
    model, policy = _request()
    episodes = ib.simulate(jax.random.key(0), model, policy, EPISODES, common.mesh())

    def touch(block: Any) -> Array:
        return (block.cells().sum() + block.owner.sum()).astype(block.time.dtype) + block.time.min()

    read = tuned_jit()(functools.partial(sum_blocks, episodes._mesh, touch))
    return model, episodes, lambda: read(episodes._blocks)


def algorithm_1() -> None:
    _, episodes, read = _episodes()
    arrays = np.asarray(episodes.won), *episodes.events()

    def beta(name: str, result: Any) -> Any:
        if not isinstance(result, np.ndarray):
            return result
        with np.errstate(all="ignore"):
            return result[..., 1] ** 2 / result[..., 0] / (result[..., 1] - result[..., 2])

    timings = race(
        {
            OURS: lambda: ib.pamm(episodes),
            "NumPy, without standard errors": lambda: with_numpy.algorithm_1(*arrays),
            "Numba, without standard errors": lambda: with_numba.algorithm_1(*arrays),
            'For comparison: `match="state"`': lambda: ib.pamm(episodes, "state"),
            "Floor: reading the episodes": read,
        },
        beta,
    )
    ours = timings[OURS].check
    clear = np.asarray(ours.identified & (ours.beta_se < 1))
    for name in ("NumPy", "Numba"):
        theirs = timings[f"{name}, without standard errors"].check
        np.testing.assert_allclose(
            theirs[clear], np.asarray(ours.beta)[clear], rtol=1e-3, atol=1e-5
        )
    _publish("algorithm_1", timings, "ms", {"": 1e3})


def likelihood() -> None:
    model, episodes, read = _episodes()
    won, (episode, time) = np.asarray(episodes.won).view(np.uint8), episodes.events()
    starts, problem = (
        np.searchsorted(episode, np.arange(EPISODES + 1)),
        Problem.of(model, model.beta),
    )
    parameters = ib.estimators.likelihood.score.Parameters(
        model.beta, model.delay, model.organic_rate
    )
    timings = race(
        {
            OURS: lambda: ib.estimators.likelihood.score.score(
                episodes._blocks, parameters, episodes._mesh
            ),
            "Numba, parallel": lambda: with_numba.likelihood_pass(
                won, starts, time, problem.beta, problem.rate
            ),
            "Floor: reading the episodes": read,
        },
        lambda name, result: result,
    )
    (value, gradient), theirs = timings[OURS].check, timings["Numba, parallel"].check
    np.testing.assert_allclose(value, theirs[0], rtol=1e-5)
    np.testing.assert_allclose(gradient.beta, theirs[1], atol=0.5)
    np.testing.assert_allclose(gradient.delay.rate, theirs[2], atol=0.5)
    _publish("likelihood", timings, "ms", {"": 1e3})


def _planning(name: str, base: ib.Model) -> None:
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (MODELS, 2))
    models = [
        base.replace(beta=a * base.beta, market=base.market.replace(median=b * base.market.median))
        for a, b in factors
    ]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    plan = jax.jit(jax.vmap(ib.plan, (0, None)))
    even, fine = jnp.linspace(0, 1, 1000), jnp.linspace(0, 1, 10_000)
    uneven = even**2
    problems = [with_quantecon.rounds(model, np.linspace(0, 1, 1000)) for model in models[:8]]
    square = with_quantecon.rounds(models[0], np.linspace(0, 1, 1000), every_gap=True)
    copy = jax.jit(lambda batch: batch.beta + 1)
    timings = race(
        {
            OURS: lambda: plan(batch, even),
            "ib_jax, 10,000 bids": lambda: plan(batch, fine),
            "ib_jax, 1,000 unevenly spaced bids": lambda: plan(batch, uneven),
            "ib_jax, continuous bids": lambda: plan(batch, None),
            "QuantEcon": lambda: [with_quantecon.solve(problem) for problem in problems],
            SQUARE: lambda: with_quantecon.solve(square),
            "Floor: reading beta and writing a table": lambda: copy(batch),
        },
        lambda name, result: getattr(result, "value", result),
        runs=21,
        rest=0,
    )
    np.testing.assert_allclose(timings[OURS].check[:8], timings["QuantEcon"].check, rtol=1e-5)
    np.testing.assert_allclose(timings[SQUARE].check, timings["QuantEcon"].check[0])
    _publish(
        name,
        timings,
        "µs a model",
        {"": 1e6 / MODELS, "QuantEcon": 1e6 / len(problems), SQUARE: 1e6},
    )


def second_price() -> None:
    _planning("second_price", common.model("fatigue-50"))


def first_price() -> None:
    _planning("first_price", common.model("first-price-50"))


PARTS = simulation, algorithm_1, likelihood, second_price, first_price
