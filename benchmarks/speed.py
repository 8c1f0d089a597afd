"""Plain calls beside their baselines: the same work, in turns, with outputs checked to agree."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import ib_jax as ib
from benchmarks import common, jobs, peers
from benchmarks.baselines import with_numpy, with_quantecon
from benchmarks.baselines.problem import Problem
from benchmarks.timing import Figure, Job, Timing, race

TICK_EPISODES, MODELS = 2**11, 256
OURS = "**ib_jax**"


def _publish(name: str, timings: dict[str, Timing], unit: str = "ms") -> None:
    """The first contender is the one that the others are measured by."""
    scale, ours = {"ms": 1e3, "µs": 1e6}[unit], next(iter(timings.values()))
    rows = [
        (
            key,
            f"{timing.seconds * scale:,.0f}",
            f"{timing.processor * scale:,.0f}",
            f"{timing.seconds / ours.seconds:,.2f}",
            f"{timing.compile:.1f}",
            f"{timing.mebibytes:,.0f}",
        )
        for key, timing in timings.items()
    ]
    times = f"Wall, {unit}", f"Processor, {unit}", "Wall over the first row's"
    header = "Implementation", *times, "Compile, s", "Peak rise, MiB"
    common.publish("performance.md", name, common.table(header, rows))


def simulation() -> None:
    common.publish("performance.md", "hardware", common.hardware() + ".")
    problem = Problem.of(*jobs.request())
    contenders = {
        OURS: jobs.simulate(prices=False),
        "ib_jax, then reading the prices": jobs.simulate(prices=True),
        **peers.simulate(),
        "NumPy (one core)": Job(
            lambda: with_numpy.simulate(problem, jobs.EPISODES, 0), jobs.simulated_figures
        ),
    }
    if importlib.util.find_spec("tick") is None:
        print("tick is not installed, so its row is left out.")
    else:
        from benchmarks.baselines import with_tick

        contenders[f"tick (one core), scaled up from {TICK_EPISODES:,} episodes"] = Job(
            lambda: with_tick.simulate(problem, TICK_EPISODES, 0),
            jobs.simulated_figures,
            TICK_EPISODES / jobs.EPISODES,
        )
    _publish("simulation", race(contenders))


def algorithm_1() -> None:
    episodes = jobs.episodes()
    arrays = np.asarray(episodes.won), *episodes.events()
    contenders = {
        OURS: jobs.pamm("history"),
        **peers.algorithm_1(),
        "NumPy (one core), without standard errors": Job(
            lambda: with_numpy.algorithm_1(*arrays), peers.matched_figures
        ),
        'Another estimator: `match="state"`': jobs.pamm("state")._replace(digest=lambda _: {}),
    }
    _publish("algorithm_1", race(contenders))


def likelihood() -> None:
    _publish("likelihood", race({OURS: jobs.likelihood(), **peers.likelihood()}))


def fit() -> None:
    _publish("fit", race({OURS: jobs.fit(), **peers.fit()}))


def study() -> None:
    with peers.study() as others:
        _publish("study", race({OURS: jobs.study(), **others}))


def learn() -> None:
    simulate = jobs.simulate(prices=False)._replace(digest=lambda _: {})
    _publish("learn", race({"**`learn`**": jobs.learn(), "`simulate`, for scale": simulate}))


def _planning(marker: str, name: str) -> None:
    """Times are for one model. The first of the batch is the model that single calls plan."""
    base = ib.example_model(name)
    factors = [(1, 1), *np.random.default_rng(0).uniform(0.8, 1.2, (MODELS - 1, 2))]
    models = [
        base.replace(beta=a * base.beta, market=base.market.replace(median=b * base.market.median))
        for a, b in factors
    ]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    plan, even = jax.jit(jax.vmap(ib.plan, (0, None))), np.linspace(0, 1, 1000)

    def figures(values: np.ndarray, slack: float = 1e-5) -> dict[str, Figure]:
        found = {"value": Figure(values[0], slack * values[0])}
        return found | (
            {"values": Figure(values[:8], slack * values[:8])} if values[1:].size else {}
        )

    def mapped(bids: jax.Array | None, slack: float) -> Job:
        def run() -> object:
            return [jax.block_until_ready(plan(batch, bids)) for _ in range(10)][-1]

        return Job(run, lambda result: figures(np.asarray(result.value), slack), 10 * MODELS)

    def quantecon(count: int, every_gap: bool) -> Job:
        problems = [with_quantecon.rounds(model, even, every_gap) for model in models[:count]]
        return Job(lambda: np.array([*map(with_quantecon.solve, problems)]), figures, count)

    contenders = {
        f"**ib_jax**, one of {MODELS} under `vmap`": mapped(jnp.asarray(even), 1e-5),
        "The same, 10,000 bids": mapped(jnp.linspace(0, 1, 10_000), 1e-4),
        "The same, 1,000 unevenly spaced bids": mapped(jnp.asarray(even**2), 1e-3),
        "The same, continuous bids": mapped(None, 1e-3),
        "**ib_jax**, a single call": jobs.plan(name, 1000),
        "A single call, continuous bids": jobs.plan(name, None)._replace(
            digest=lambda result: figures(np.asarray([result.value]), 1e-3)
        ),
        "QuantEcon": quantecon(8, every_gap=False),
        "QuantEcon, with all H gaps in every round": quantecon(1, every_gap=True),
    }
    _publish(marker, race(contenders), "µs")


def second_price() -> None:
    _planning("second_price", "fatigue-50")


def first_price() -> None:
    _planning("first_price", "first-price-50")


def cold_start() -> None:
    names = {"`ib-jax demo`": "demo", "The README's example": "README"}
    timings = race({name: jobs.cold_start(what) for name, what in names.items()}, cold=True)
    rows = [(name, f"{t.seconds:.1f}", f"{t.processor:.1f}") for name, t in timings.items()]
    header = "A new process, with an empty cache", "Wall, s", "Processor, s"
    common.publish("performance.md", "cold_start", common.table(header, rows))


PARTS = (
    simulation,
    algorithm_1,
    likelihood,
    fit,
    study,
    learn,
    second_price,
    first_price,
    cold_start,
)
