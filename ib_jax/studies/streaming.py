"""Statistics of more episodes than memory holds."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ib_jax._core import checks, devices
from ib_jax._core.blocks import Block
from ib_jax._core.numerics import power_of_two
from ib_jax._core.schedule import Blocks, add_up, merge
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate
from ib_jax.estimators.likelihood.log_likelihood import score
from ib_jax.estimators.likelihood.parameters import Parameters, parameters_of
from ib_jax.estimators.pamm.by_user import Squares
from ib_jax.estimators.pamm.contrasts import Contrasts
from ib_jax.estimators.pamm.solve import check_on_the_round, check_shape, solve
from ib_jax.estimators.pamm.state_match import BidRanges, StateSums, bid_ranges, to_contrasts
from ib_jax.model import Model, check_model, check_policy
from ib_jax.simulation.demand import Demand
from ib_jax.simulation.kernel import Run, simulate_block
from ib_jax.simulation.simulate import plan_run, prepare
from ib_jax.simulation.user_types import UserTypes
from ib_jax.studies.progress import Progress

# One step's counts must stay exact in 32 bits. The host adds up the steps in 64.
_BLOCKS_PER_STEP, _SLOTS_PER_STEP = 2**11, 2**30


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """Sums over episodes, held on the host in 64 bits. `a + b` merges two, whatever their policies.

    Attributes:
        num_episodes: How many there were.
        conversions: The conversions observed, organic ones too.
        wins: [H, H], exact counts.
        log_likelihood: At the parameters given as `likelihood_at`, or None.
        score: Its gradient, with fields `beta`, `delay` and `organic_rate`, or None.
    """

    num_episodes: int
    conversions: int
    wins: np.ndarray
    log_likelihood: float | None
    score: Any
    _utility: np.ndarray | None  # The sum, and the sum of squares.
    _contrasts: Contrasts = dataclasses.field(repr=False)
    _at: Parameters | None = dataclasses.field(repr=False)

    @property
    def utility(self) -> float | None:
        """The mean realised utility of an episode; None unless all were simulated."""
        return None if self._utility is None else float(self._utility[0]) / self.num_episodes

    @property
    def utility_se(self) -> float | None:
        """Its standard error, which is infinite for one episode."""
        if self._utility is None:
            return None
        n, (total, squares) = self.num_episodes, self._utility
        return math.sqrt(max(squares - total**2 / n, 0) / n / (n - 1)) if n > 1 else math.inf

    def pamm(self, pool_rate: bool = False, *, delay: Delay | None = None) -> Estimate:
        """`ib.pamm(episodes, match="state", ...)`, from the sums.

        They hold no user's total, so `effect_se` takes ads to move all users alike.
        """
        shape = check_shape(delay, len(self.wins))
        sums = _to_device(self._contrasts)
        n, given = float(self.num_episodes), delay is not None
        return solve(sums, Squares.alike(), n, shape, given, bool(pool_rate))

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        if self.wins.shape != other.wins.shape:
            raise ValueError(f"summaries: horizons {len(self.wins)} and {len(other.wins)} differ.")
        mine, theirs = jax.tree.leaves(self._at), jax.tree.leaves(other._at)
        families = {type(at and at.delay) for at in (self._at, other._at)}
        if len(families) > 1 or not all(map(np.array_equal, mine, theirs)):
            raise ValueError(
                "summaries: their likelihood_at differ, so their likelihoods do not add."
            )

        def add(name: str) -> Any:
            a, b = getattr(self, name), getattr(other, name)
            return None if a is None or b is None else jax.tree.map(lambda x, y: x + y, a, b)

        names = (field.name for field in dataclasses.fields(self) if field.name != "_at")
        return Summary(**{name: add(name) for name in names}, _at=self._at)


class _Sums(NamedTuple):
    conversions: Int[Array, ""]
    wins: Int[Array, "round gap"]
    utility: Float[Array, " 2"] | None
    likelihood: tuple[Array, Parameters] | None
    states: StateSums | None

    @classmethod
    def of(cls, block: Block, at: Parameters | None) -> "_Sums":
        """All but `states`, which are updated in place."""
        utility = block.utility
        utility = None if utility is None else jnp.stack([utility.sum(), (utility**2).sum()])
        return cls(
            block.conversions(),
            block.wins(),
            utility,
            None if at is None else score(block, at),
            None,
        )

    @classmethod
    def zero(
        cls, item: Any, run: Run | None, at: Parameters | None, ranges: BidRanges | None
    ) -> "_Sums":
        block = jax.eval_shape(_block, item, run)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(_terms, block, at))
        return zeros._replace(states=StateSums.zero(block, ranges))

    def add(
        self, item: Any, run: Run | None, at: Parameters | None, ranges: BidRanges | None
    ) -> "_Sums":
        assert self.states is not None
        block = _block(item, run)
        sums = merge(self._replace(states=None), _terms(block, at))
        return sums._replace(states=self.states.add(block, ranges))


_terms = jax.jit(_Sums.of)


def _block(item: Any, run: Run | None) -> Block:
    return item if run is None else simulate_block(item, run)


def stream(
    key: chex.PRNGKey,
    model: Model,
    policy: Any,
    num_episodes: int,
    mesh: Mesh | None = None,
    *,
    likelihood_at: Any = None,
    holdout: Any = None,
    user_types: UserTypes | None = None,
    demand: Demand | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Summarise the episodes that `simulate` would give, one block at a time.

    Args:
        likelihood_at: A model, or an estimate from `fit`, at which to sum the log-likelihood and
            its gradient. That about doubles the time.
        progress: Called as `progress(done, total)`.
    """
    checks.check_key(key)
    check_model(model)
    _check_concrete(key, model, policy, holdout, user_types, demand)
    policy = check_policy(model, policy)
    num_episodes = checks.count("num_episodes", num_episodes)
    job = prepare(model, num_episodes, holdout, user_types, demand)
    features = None if model.audience is None else len(model.beta)
    at = _parameters(likelihood_at, model.horizon, model.observed_until, features)
    needed = -(-num_episodes // job.width)
    if needed >= 2**31:
        raise ValueError(
            f"num_episodes: got {num_episodes:,}, and one key gives under {2**31 * job.width:,}. "
            "Add up streams with different keys."
        )
    run = plan_run(key, job, policy, num_episodes)
    shared = run, at, bid_ranges(None, policy)
    for done, total in _running_sums(Blocks(None, needed, mesh), job.slots, *shared):  # noqa: B007
        if progress is not None:
            progress(min(done * job.width, num_episodes), num_episodes)
    return _summary(total, num_episodes, at)


def summarize(episodes: Episodes, *, likelihood_at: Any = None) -> Summary:
    """The same statistics as `stream`, for episodes in memory, such as one part of a long log."""
    check_episodes(episodes)
    _check_concrete(episodes)
    check_on_the_round(episodes)
    at = _parameters(
        likelihood_at, episodes.horizon, episodes.observed_until, episodes._num_features
    )
    slots = math.prod(episodes._blocks.page_shape)
    ranges = bid_ranges(episodes._stack, episodes._policy)
    sums = _running_sums(episodes._stack, slots, None, at, ranges)
    _, total = collections.deque(sums, 1).pop()
    return _summary(total, episodes.num_episodes, at)


def _check_concrete(*arguments: Any) -> None:
    if checks.is_traced(arguments):
        raise ValueError(
            "stream and summarize keep 64-bit sums on the host, so call them outside jit. Inside "
            "it, use ib.simulate with ib.pamm or ib.log_likelihood."
        )


def _parameters(source: Any, *known: Any) -> Parameters | None:
    return None if source is None else parameters_of("likelihood_at", source, *known)


def _running_sums(blocks: Blocks, slots: int, *shared: Any) -> Iterator[tuple[int, _Sums]]:
    """After each step, how many blocks are done and their sums."""
    step, size, total = max(min(_BLOCKS_PER_STEP, _SLOTS_PER_STEP // slots), 1), blocks.size, None
    if blocks.stored is None:
        blocks = blocks.replace(size=min(power_of_two(size), step))
    else:  # Each device takes a step through its own.
        step, size = max(step // devices.count(blocks.mesh), 1), blocks.each
    for first in range(0, size, step):
        part = blocks.replace(first=np.int32(first), count=np.int32(min(step, size - first)))
        sums = add_up(_Sums.add, part, *shared, zero=_Sums.zero)
        sums = jax.tree.map(functools.partial(np.asarray, dtype=np.float64), sums)
        total = sums if total is None else merge(total, sums)
        yield first + step, total


def _to_device(sums: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, checks.float_type()), sums)


def _summary(sums: _Sums, num_episodes: int, at: Parameters | None) -> Summary:
    value, gradient = sums.likelihood or (None, None)
    as_float64 = functools.partial(np.asarray, dtype=np.float64)
    return Summary(
        num_episodes=num_episodes,
        conversions=round(float(sums.conversions)),
        wins=np.rint(sums.wins).astype(np.int64),
        log_likelihood=None if value is None else float(value),
        score=gradient,
        _utility=None if sums.utility is None else np.asarray(sums.utility),
        _contrasts=jax.tree.map(as_float64, to_contrasts(_to_device(sums.states))),
        _at=at,
    )
