"""The package's timed jobs, through its public names alone, so that any release can run them.

Without a mesh they are plain calls. Only an earlier release is given one. Where a job's `run` is a
`partial`, its one argument is the key or the episodes, so that the call can also be traced.
"""

import functools
import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

import ib_jax as ib
from benchmarks import common
from benchmarks.baselines.problem import means
from benchmarks.timing import Figure, Job

EPISODES = common.size(2**20, 2**11)
RUNS, RUN_EPISODES = common.size(200, 4), 20_000
_PLANS = 200
_ROOT = Path(ib.__file__).parents[1]


def request(name: str = "fatigue-50") -> tuple[ib.Model, Array]:
    model = ib.example_model(name)
    return model, ib.plan(model).policy


def episodes(mesh: Mesh | None = None) -> ib.Episodes:
    return ib.simulate(jax.random.key(0), *request(), EPISODES, mesh)


def simulated_figures(result: Any) -> dict[str, Figure]:
    """The slack is at least three standard errors of each mean."""
    totals, count = means(result)
    return {"means": Figure(totals, 3 * totals / count**0.5)}


def simulate(prices: bool, mesh: Mesh | None = None) -> Job:
    model, policy = request()

    def run(key: Array) -> tuple[ib.Episodes, Array | None]:
        made = ib.simulate(key, model, policy, EPISODES, mesh)
        return made, made.hob if prices else None

    return Job(
        functools.partial(run, jax.random.key(0)), lambda result: simulated_figures(result[0])
    )


def _rounding(mesh: Mesh | None) -> float:
    """Another release's episodes may differ in a few auctions that rounding decides."""
    return 1 if mesh is None else 50


def pamm(match: str, mesh: Mesh | None = None) -> Job:
    def digest(estimate: ib.Estimate) -> dict[str, Figure]:
        clear = estimate.identified & (estimate.beta_se < 1)
        slack = 1e-3 * _rounding(mesh) * (abs(estimate.beta) + estimate.beta_se)
        return {"beta": Figure(estimate.beta, jnp.where(clear, slack, jnp.inf))}

    return Job(functools.partial(lambda data: ib.pamm(data, match), episodes(mesh)), digest)


def likelihood(mesh: Mesh | None = None) -> Job:
    def digest(result: Any) -> dict[str, Figure]:
        value, (d_beta, d_delay) = result
        return {
            "log-likelihood": Figure(value, 1e-5 * _rounding(mesh) * abs(value)),
            # A difference of two sums, each about as large as the cell's wins.
            "gradient in beta": Figure(d_beta, _rounding(mesh) + 1e-5 * wins),
            "gradient in the rates": Figure(d_delay.rate, _rounding(mesh)),
        }

    def run(data: ib.Episodes) -> Any:
        at = jax.value_and_grad(functools.partial(ib.log_likelihood, data), (0, 1))
        return at(model.beta, model.delay)

    model, policy = request()
    wins = EPISODES * ib.outcomes(model, policy).win_probability
    return Job(functools.partial(run, episodes(mesh)), digest)


def fit_figures(estimate: Any) -> dict[str, Figure]:
    """Two fits may stop on opposite sides of the maximum, and further off where cells are tied."""
    beta, error = np.asarray(estimate.beta), np.asarray(estimate.beta_se)
    assert estimate.converged, "a fit did not converge"
    return {
        "beta": Figure(beta, 0.1 * error),
        # The error of a cell with few conversions moves with its estimate.
        "beta_se": Figure(np.minimum(error, 1e9), np.where(beta > 5 * error, 0.01 * error, np.inf)),
        "effect": Figure(estimate.effect, 0.1 * estimate.effect_se),
        "effect_se": Figure(estimate.effect_se, 0.01 * estimate.effect_se),
    }


def fit(mesh: Mesh | None = None) -> Job:
    return Job(functools.partial(ib.fit, episodes(mesh)), fit_figures)


def learn(mesh: Mesh | None = None) -> Job:
    def digest(result: Any) -> dict[str, Figure]:
        value = ib.evaluate(model, result.policy)
        return {"the learnt policy's value": Figure(value, 2 * value / EPISODES**0.5)}

    def run(key: Array) -> Any:
        return ib.learn(key, model, learner, EPISODES, mesh)

    model = request()[0]
    learner = ib.learners.LikelihoodUcb(model.campaign, EPISODES)
    return Job(functools.partial(run, jax.random.key(0)), digest)


def plan(name: str, num_bids: int | None, mesh: Mesh | None = None) -> Job:
    """Single calls, each awaited. Planning takes no mesh."""

    def run() -> Any:
        for _ in range(_PLANS):
            result = jax.block_until_ready(ib.plan(model, bids))
        return result

    model, bids = ib.example_model(name), num_bids and jnp.linspace(0, 1, num_bids)
    return Job(run, lambda result: {"value": Figure(result.value, 1e-5 * result.value)}, _PLANS)


def study_run() -> Callable[[Array], tuple[Array, ...]]:
    """One run of the study, as a function of its key."""

    def run(key: Array) -> tuple[Array, ...]:
        found = ib.fit(ib.simulate(key, model, policy, RUN_EPISODES))
        return found.beta, found.beta_se, found.effect, found.effect_se, found.converged

    model, policy = request("fatigue-10")
    return run


def study_figures(runs: Any) -> dict[str, Figure]:
    """Contenders draw different episodes, so only the runs' means can agree."""
    beta, _, effect, effect_se, converged = map(np.asarray, runs)
    assert len(effect) == RUNS, "runs are missing"
    assert converged.all(), f"{np.sum(~converged)} fits did not converge"
    error = effect_se.mean()
    return {
        "mean effect": Figure(effect.mean(), 3 * error / RUNS**0.5),
        "mean effect_se": Figure(error, 0.01 * error),
        "mean first beta": Figure(beta[:, 0, 0].mean(), 3 * error / RUNS**0.5),
    }


def study(mesh: Mesh | None = None) -> Job:
    run, key = study_run(), jax.random.key(0)
    if mesh is None:
        return Job(lambda: ib.replicate(key, run, RUNS), study_figures)

    # The best that a release without `replicate` can do, following its manual's advice.
    def share(indices: Array) -> Any:
        return lax.map(lambda i: run(jax.random.fold_in(key, i)), indices)

    split = PartitionSpec(mesh.axis_names)
    options = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    shared = jax.shard_map(share, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    everywhere = jax.jit(shared, compiler_options=options)
    indices = np.arange(RUNS + -RUNS % mesh.size)
    return Job(lambda: everywhere(indices), lambda runs: study_figures(x[:RUNS] for x in runs))


def cold_start(what: str, root: Path = _ROOT) -> Job:
    """`what` is "demo" or "README": a new process for the package in `root`, with no cache."""
    example = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(), re.DOTALL)[0]
    command = [sys.executable, *{"demo": ["-m", "ib_jax", "demo"], "README": ["-c", example]}[what]]

    def run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"PYTHONPATH": str(root), "XDG_CACHE_HOME": empty}
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)
            subprocess.run(command, cwd=empty, env=environment, check=True, stdout=subprocess.PIPE)

    return Job(
        run, lambda _: {}, clock=lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    )
