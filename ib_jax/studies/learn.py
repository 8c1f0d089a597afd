"""The learning loop, with exact regret."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import MAX_WIDTH, across
from ib_jax._core.compile import tuned_jit
from ib_jax._core.record import Record, unchecked
from ib_jax.episodes import Episodes, check_dropped
from ib_jax.learners.base import BlockLearner, Learner
from ib_jax.model import Model, check_model
from ib_jax.planning.evaluate import evaluate
from ib_jax.planning.plan import plan
from ib_jax.simulation.kernel import Job, simulate_block
from ib_jax.simulation.simulate import count_blocks, divide, key_words, prepare, simulate_blocks

Progress = Callable[[int, int], None]
"""Called now and then with the work done and the total."""

MAX_EPISODES = 2**31 - 1
# A user's learner gets its episodes in buffers of these many blocks, so few programs are compiled.
_LADDER = (1, 8, 64)


class LearnResult(Record):
    """One run of a learner.

    Attributes:
        episodes: [K], the episodes played by each checkpoint.
        regret: [K], the cumulative regret: the optimum less the exact value of each policy played.
        optimum: The expected utility of one episode under the optimal policy.
        policy: [H, H], the last policy played.
        state: The learner's final state.
    """

    episodes: Any
    regret: Any
    optimum: Array
    policy: Array
    state: Any


def learn(
    key: chex.PRNGKey,
    model: Model,
    learner: Learner,
    num_episodes: int,
    mesh: Mesh | None = None,
    *,
    batch_size: int | None = None,
    capacity: float | None = None,
    progress: Progress | None = None,
) -> LearnResult:
    """Let `learner` bid against `model`, which it never sees, for `num_episodes` episodes.

    Args:
        mesh: Devices to share each batch. The result does not depend on them.
        batch_size: The most episodes that one policy plays. By default, batches grow: each is an
            eighth to a quarter of the episodes so far.
        capacity: As in `simulate`, for a traced model.
        progress: Called as `progress(done, total)` at each checkpoint.
    """
    checks.check_key(key)
    ends = checkpoints(num_episodes)
    job = check_run(model, learner, capacity)
    count_blocks(job, 1, mesh)
    largest = np.int32(
        MAX_EPISODES
        if batch_size is None
        else min(checks.count("batch_size", batch_size), MAX_EPISODES)
    )
    optimum = plan(model).value
    state, parts = learner.init(), []
    if compiles(learner):
        assert isinstance(learner, BlockLearner)
        state = learner._room_for(state, int(ends[-1]))
        advance: Any = _advance
    else:
        advance = _advance_in_python
    # Traced, the run is one loop. Otherwise it returns at each checkpoint to report progress.
    traced = checks.is_traced(key, model, learner, state)
    spans = spans_of(ends)
    for span in [spans] if traced else spans[:, None]:
        state, regret, policy = advance(learner, state, job, optimum, key, span, largest, mesh)
        parts.append(regret)
        if progress is not None and not traced:
            jax.block_until_ready(regret)
            progress(int(span[-1, 1]), int(ends[-1]))
    if isinstance(learner, BlockLearner):
        check_dropped(state.dropped, learner._dropped_because)
    if checks.is_traced(parts):
        return LearnResult(ends, jnp.cumsum(jnp.concatenate(parts)), optimum, policy, state)
    total = np.cumsum(np.concatenate([np.asarray(part, np.float64) for part in parts]))
    return LearnResult(ends.astype(np.int64), total, optimum, policy, state)


def checkpoints(num_episodes: int) -> np.ndarray:
    """1, 2, ..., 8, 10, 12, 14, 16, 20, ...: four to a doubling, so each step is a power of two."""
    num_episodes = checks.count("num_episodes", num_episodes)
    if num_episodes > MAX_EPISODES:
        raise ValueError(
            f"num_episodes: got {num_episodes:,}; a run takes at most {MAX_EPISODES:,}."
        )
    ends = [1]
    while ends[-1] < num_episodes:
        ends.append(min(ends[-1] + (1 << max(ends[-1].bit_length() - 3, 0)), num_episodes))
    return np.array(ends, np.int32)


def spans_of(ends: np.ndarray) -> np.ndarray:
    """[K, 2], the episodes done at the start and the end of each stretch between checkpoints."""
    return np.stack([np.append(np.int32(0), ends[:-1]), ends], axis=1)


def check_run(
    model: Model, learner: Any, capacity: float | None = None, size: int = MAX_WIDTH
) -> Job:
    check_model(model)
    missing = [
        name for name in ("init", "policy", "update") if not callable(getattr(learner, name, None))
    ]
    if missing or isinstance(learner, type):
        raise ValueError(
            f"learner: got {learner!r:.60}, expected an object with init, policy and update, such "
            "as ib.learners.LikelihoodUcb(model.campaign, num_episodes)."
        )
    if isinstance(learner, BlockLearner) and learner.campaign.horizon != model.horizon:
        raise ValueError(
            f"learner: its campaign has {learner.campaign.horizon} rounds, and the model has "
            f"{model.horizon}. Build it from model.campaign."
        )
    return prepare(model, size, capacity=capacity)


def compiles(learner: Any) -> bool:
    """Whether this is a built-in learner whose methods no subclass has replaced."""
    kind = type(learner)
    return isinstance(learner, BlockLearner) and (kind.policy, kind.update) == (
        BlockLearner.policy,
        BlockLearner.update,
    )


def _batch_keys(key: chex.PRNGKey, done: Any) -> Array:
    """For the policy and for the episodes."""
    return jax.random.split(jax.random.fold_in(key, done))


def _shortfall(model: Model, optimum: Array, policy: Array) -> Array:
    # Only rounding can make a policy seem better than the optimum.
    return jnp.maximum(optimum - evaluate(model, policy), 0)


def run_spans(
    learner: BlockLearner,
    state: Any,
    job: Job,
    optimum: Array,
    key: chex.PRNGKey,
    spans: Array,
    largest: Array,
    mesh: Mesh | None = None,
) -> tuple[Any, Array, Array]:
    """Play each (start, end) of `spans`; return the state, each span's regret and the last policy.

    With a mesh, this runs on every device: they digest different blocks, and all absorb them all.
    """
    devices = 1 if mesh is None else mesh.size
    device = 0 if mesh is None else lax.axis_index(mesh.axis_names)

    def play_batch(end: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        done, state, regret, _ = carry
        policy_key, episode_key = _batch_keys(key, done)
        policy, words = learner.policy(policy_key, state), key_words(episode_key)
        size = learner._batch(state, policy, jnp.minimum(end - done, largest))

        def play_blocks(step: Array, state: Any) -> Any:
            index = step * devices + device
            real = jnp.clip(size - index * job.width, 0, job.width)
            digest = learner._digest(state, simulate_block(job, policy, words, index, real))
            if mesh is None:
                return learner._absorb(state, digest)
            digests = lax.all_gather(digest, mesh.axis_names)
            return lax.scan(lambda state, one: (learner._absorb(state, one), None), state, digests)[
                0
            ]

        state = lax.fori_loop(jnp.int32(0), -(-size // (job.width * devices)), play_blocks, state)
        regret += size * _shortfall(job.model, optimum, policy)
        return done + size, learner._settle(state), regret, policy

    def play_span(carry: tuple[Any, Array], span: Array) -> tuple[Any, Array]:
        start = span[0], carry[0], jnp.zeros_like(optimum), carry[1]
        _, state, regret, policy = lax.while_loop(
            lambda carry: carry[0] < span[1], functools.partial(play_batch, span[1]), start
        )
        return (state, policy), regret

    (state, policy), regret = lax.scan(play_span, (state, jnp.zeros_like(job.model.beta)), spans)
    return state, regret, policy


@tuned_jit(7, donate=(1,))
def _advance(*arguments: Any) -> tuple[Any, Array, Array]:
    *arguments, mesh = arguments  # type: ignore[assignment]
    if mesh is None:
        return run_spans(*arguments)
    return across(mesh, functools.partial(run_spans, mesh=mesh), [False] * 7, False)(*arguments)


def _advance_in_python(
    learner: Learner,
    state: Any,
    job: Job,
    optimum: Array,
    key: chex.PRNGKey,
    spans: np.ndarray,
    largest: int,
    mesh: Mesh | None,
) -> tuple[Any, Any, Array]:
    """`run_spans` for any learner: it may use NumPy, and sees episodes of their true size."""
    model, regrets = job.model, []
    for start, end in spans.tolist():
        regret: Any = 0.0
        for done in range(start, end, int(largest)):
            policy_key, episode_key = _batch_keys(key, done)
            policy = _checked_policy(model, learner.policy(policy_key, state))
            size = min(end - done, int(largest))
            for first in range(0, size, _LADDER[-1] * job.width):
                piece = min(size - first, _LADDER[-1] * job.width)
                room = next(rung * job.width for rung in _LADDER if rung * job.width >= piece)
                blocks = simulate_blocks(
                    job,
                    policy,
                    jax.random.fold_in(episode_key, first) if first else episode_key,
                    *divide(piece, job),
                    count_blocks(job, room, mesh),
                    mesh,
                )
                # A learner sees what a bidder would: not what caused each conversion.
                seen = unchecked(blocks, source=None, utility=None)
                state = learner.update(state, Episodes(seen, policy, piece, mesh))
            regret += size * _shortfall(model, optimum, policy)
        regrets.append(regret)
    return state, jnp.stack(regrets), policy


def _checked_policy(model: Model, policy: Any) -> Array:
    policy = checks.table("the learner's policy", policy, model.horizon, at_least=0)
    if not checks.is_traced(policy, model.max_bid):
        bids = np.asarray(policy)
        allowed = bids <= np.reshape(np.asarray(model.max_bid), (-1, 1))
        checks.require("the learner's policy", bids, allowed, "at most the campaign's max_bid")
    return policy
