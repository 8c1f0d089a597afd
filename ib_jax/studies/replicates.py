"""Running one learner on one model under many seeds."""

import functools
from collections.abc import Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core.blocks import MAX_WIDTH, on_devices
from ib_jax._core.compile import tuned_jit
from ib_jax.episodes import check_dropped
from ib_jax.model import Model
from ib_jax.planning.plan import plan
from ib_jax.studies.learn import (
    MAX_EPISODES,
    check_run,
    checkpoints,
    compiles,
    learn,
    run_spans,
    spans_of,
)


def replicate(
    key: chex.PRNGKey,
    model: Model,
    learner: Any,
    num_episodes: int,
    seeds: list[int],
    vmap_size: int,
    mesh: Mesh | None,
) -> Iterator[dict[int, np.ndarray]]:
    """Yield the regret curves of `seeds`, a few at a time.

    Each device always runs `vmap_size` seeds together, padding if it must. So a seed's
    arithmetic does not depend on the number of devices.
    """
    if not compiles(learner):
        for seed in seeds:
            yield {seed: learn(jax.random.fold_in(key, seed), model, learner, num_episodes).regret}
        return
    # Under vmap, empty pages cannot be skipped, so ask for tight buffers as a long run would.
    job = check_run(model, learner, size=MAX_WIDTH if vmap_size == 1 else MAX_EPISODES)
    state = learner._room_for(learner.init(), num_episodes)
    shared = learner, state, job, plan(model).value, key, spans_of(checkpoints(num_episodes))
    step = vmap_size * (1 if mesh is None else mesh.size)
    for first in range(0, len(seeds), step):
        group = seeds[first : first + step]
        padded = np.array(group + group[-1:] * (step - len(group)), np.uint32)
        regret, dropped = map(np.asarray, _run(padded, shared, mesh))
        check_dropped(dropped, learner._dropped_because)
        yield dict(zip(group, np.cumsum(regret, axis=1, dtype=np.float64), strict=False))


@tuned_jit(2)
def _run(seeds: Array, shared: Any, mesh: Mesh | None) -> tuple[Array, Array]:
    def local(seeds: Array, shared: Any) -> tuple[Array, Array]:
        run = functools.partial(_one_seed, shared)
        if len(seeds) == 1:  # vmap would turn every branch into a select, and run both sides.
            return jax.tree.map(lambda leaf: leaf[None], run(seeds[0]))
        return jax.vmap(run)(seeds)

    regret, dropped = on_devices(mesh, local, seeds, shared)
    return regret.reshape(len(seeds), -1), dropped


def _one_seed(shared: Any, seed: Array) -> tuple[Array, Array]:
    learner, state, job, optimum, key, spans = shared
    key = jax.random.fold_in(key, seed)
    state, regret, _ = run_spans(learner, state, job, optimum, key, spans, jnp.int32(MAX_EPISODES))
    return regret, state.dropped
