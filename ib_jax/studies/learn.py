"""The learning loop, with exact regret."""

import itertools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ib_jax._core import checks, devices
from ib_jax._core.blocks import MAX_WIDTH, Block
from ib_jax._core.draws import key_words
from ib_jax._core.record import Record
from ib_jax._core.schedule import Blocks, compiled, loop, on_threads
from ib_jax.episodes import check_dropped
from ib_jax.learners.base import BlockLearner, Learner, between_batches, settle
from ib_jax.model import Model, check_model, check_policy
from ib_jax.planning.evaluate import evaluate
from ib_jax.planning.plan import plan
from ib_jax.simulation.kernel import Job, Run, simulate_block
from ib_jax.simulation.simulate import plan_run, prepare, run_episodes
from ib_jax.studies.progress import Progress

MAX_EPISODES = 2**31 - 1
# A user's learner gets its episodes in buffers of these many blocks, so few programs are compiled.
_LADDER = (1, 8, 64)
_MOST_CHECKPOINTS = 128
# An accelerator plays at most this share of a run's blocks side by side: most batches are smaller.
_WAVE = 1 / 128


class LearnResult(Record):
    """One run of a learner.

    Attributes:
        episodes: [K], the episodes played by each checkpoint.
        regret: [K], the cumulative regret: the optimum less the exact value of each policy played.
        optimum: The expected utility of one episode under the optimal policy.
        policy: [H, H], the last policy played; [M, H, H] if it tells kinds of user apart.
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
    devices.count(mesh)
    largest = MAX_EPISODES if batch_size is None else checks.count("batch_size", batch_size)
    largest, optimum = min(largest, MAX_EPISODES), plan(model).value
    if compiles(learner):
        assert isinstance(learner, BlockLearner)
        course = Course.of(key, learner, job, optimum, ends, largest, mesh)
        play = course.start()
        # Traced, the run is one loop. Otherwise it returns at each checkpoint to report progress.
        if checks.is_traced(course, play):
            play, progress = _advance(course, play, ends[-1]), None
        elif learner._adds_up and largest > 2 * job.width and on_threads(course.blocks):
            advance: Any = Course.advance
        else:
            advance, play = _advance, jax.device_put(play, may_alias=False)
        for end in [] if checks.is_traced(play) else ends[-1 if progress is None else 0 :]:
            play = advance(course, play, end)
            if progress is not None:
                progress(int(play.done), int(ends[-1]))
        state, regret, policy = play.state, play.regret, play.policy
    else:
        state, regret, policy = _learn_in_python(
            key, learner, job, optimum, ends, largest, mesh, progress
        )
    if isinstance(learner, BlockLearner):
        check_dropped(state.dropped, learner._dropped_because)
    if checks.is_traced(regret):
        return LearnResult(ends, jnp.cumsum(regret[: len(ends)]), optimum, policy, state)
    total = np.cumsum(np.asarray(regret, np.float64)[: len(ends)])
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


def check_run(model: Model, learner: Any, capacity: float | None = None) -> Job:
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
    if isinstance(learner, BlockLearner) and not _same_kinds(learner._kinds, model):
        raise ValueError(
            "learner: its campaign's features are not those of the model's audience. Build it from "
            "model.campaign, or to ignore features, from model.campaign.replace(features=None)."
        )
    return prepare(model, MAX_WIDTH, capacity=capacity)


def _same_kinds(kinds: Array | None, model: Model) -> bool:
    true = model.campaign.features
    if kinds is None or true is None or kinds.shape != true.shape:
        return kinds is None
    return checks.is_traced(kinds, true) or np.array_equal(kinds, true)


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


class Play(NamedTuple):
    done: Int[Array, ""]
    state: Any
    regret: Float[Array, " checkpoint"]  # Since the one before.
    policy: Float[Array, "*kind round gap"]


class _Simulator(Record):
    run: Run

    def __call__(self, number: Array) -> Block:
        return simulate_block(number, self.run)


class Course(Record):
    """A built-in learner's run."""

    key: chex.PRNGKey
    learner: BlockLearner
    job: Job
    optimum: Float[Array, ""]
    ends: Int[Array, " checkpoint"]  # Padded, so that runs of any length share a program.
    largest: Int[Array, ""]
    blocks: Blocks

    @classmethod
    def of(
        cls,
        key: chex.PRNGKey,
        learner: BlockLearner,
        job: Job,
        optimum: Array,
        ends: np.ndarray,
        largest: int = MAX_EPISODES,
        mesh: Mesh | None = None,
    ) -> "Course":
        blocks = Blocks(None, max(int(learner.num_episodes / job.width * _WAVE), 1), mesh)
        ends = np.pad(ends, (0, _MOST_CHECKPOINTS - len(ends)), "edge")
        return cls(
            key,
            learner,
            job,
            optimum,
            checks.to_device(ends),
            checks.to_device(np.int32(largest)),
            blocks,
        )

    def start(self) -> Play:
        state = self.learner._room_for(self.learner.init(), int(np.asarray(self.ends)[-1]))
        kinds, horizon = self.learner._kinds, self.job.model.horizon
        tables = (horizon, horizon) if kinds is None else (len(kinds), horizon, horizon)
        zeros = (np.zeros(shape, self.optimum.dtype) for shape in (self.ends.shape, tables))
        return Play(checks.to_device(np.int32(0)), state, *map(checks.to_device, zeros))

    def advance(self, play: Play, end: Any) -> Play:
        """A `program` that plays batches until `end` episodes are done."""

        def play_batch(play: Play) -> Play:
            run, count, after = _choose(self, play)
            taken = self.learner._take(
                play.state, self.blocks.replace(count=count), _Simulator(run)
            )
            return after._replace(state=settle(self.learner, taken))

        return loop(lambda play: play.done < end, play_batch, play)


_advance = compiled(Course.advance, donate=(1,))


@between_batches
def _choose(course: Course, play: Play) -> tuple[Run, Int[Array, ""], Play]:
    """The next batch, its blocks, and the play after it, but for the learner's state."""
    learner, job = course.learner, course.job
    policy_key, episode_key = _batch_keys(course.key, play.done)
    policy, checkpoint = learner.policy(policy_key, play.state), jnp.sum(course.ends <= play.done)
    size = learner._batch(
        play.state, policy, jnp.minimum(course.ends[checkpoint] - play.done, course.largest)
    )
    lost = size.astype(policy.dtype) * _shortfall(job.model, course.optimum, policy)
    run = Run(job, policy, key_words(episode_key), *jnp.divmod(size, job.width))
    return (
        run,
        -(-size // job.width),
        Play(play.done + size, None, play.regret.at[checkpoint].add(lost), policy),
    )


def _learn_in_python(
    key: chex.PRNGKey,
    learner: Learner,
    job: Job,
    optimum: Array,
    ends: np.ndarray,
    largest: int,
    mesh: Mesh | None,
    progress: Progress | None,
) -> tuple[Any, Array, Array]:
    """For any learner: it may use NumPy, and sees episodes of their true size."""
    model, state, regrets = job.model, learner.init(), []
    for start, end in itertools.pairwise([0, *ends.tolist()]):
        regret: Any = 0.0
        for done in range(start, end, largest):
            policy_key, episode_key = _batch_keys(key, done)
            policy = _checked_policy(model, learner.policy(policy_key, state))
            size = min(end - done, largest)
            for first in range(0, size, _LADDER[-1] * job.width):
                piece = min(size - first, _LADDER[-1] * job.width)
                room = next(rung * job.width for rung in _LADDER if rung * job.width >= piece)
                piece_key = jax.random.fold_in(episode_key, first) if first else episode_key
                episodes = run_episodes(plan_run(piece_key, job, policy, piece), piece, mesh, room)
                # A learner sees what a bidder would: not what caused each conversion.
                seen = episodes._blocks.replace(source=None, utility=None)
                state = learner.update(state, episodes.replace(_blocks=seen))
            regret += size * _shortfall(model, optimum, policy)
        regrets.append(regret)
        if progress is not None and not checks.is_traced(regret):
            progress(end, int(ends[-1]))
    return state, jnp.stack(regrets), policy


def _checked_policy(model: Model, policy: Any) -> Array:
    if not hasattr(policy, "__len__") or getattr(policy, "ndim", 2) < 2:
        shape = (model.horizon,) * 2
        raise ValueError(
            f"the learner's policy: got {policy!r:.60}, expected a table of bids with shape "
            f"{shape}. For one bid everywhere, return np.full({shape}, bid)."
        )
    policy = check_policy(model, policy, "the learner's policy")
    if not checks.is_traced(policy, model.max_bid):
        bids = np.asarray(policy)
        allowed = bids <= np.reshape(np.asarray(model.max_bid), (-1, 1))
        checks.require("the learner's policy", bids, allowed, "at most the campaign's max_bid")
    return policy
