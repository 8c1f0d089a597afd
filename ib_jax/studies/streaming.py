"""Statistics of more episodes than memory holds."""

import dataclasses
import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block, partial_sums
from ib_jax._core.compile import tuned_jit
from ib_jax._core.numerics import add_at, power_of_two
from ib_jax._core.record import Record
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate
from ib_jax.estimators.likelihood.score import Parameters, block_score, check_parameters
from ib_jax.estimators.pamm.contrasts import Contrasts
from ib_jax.estimators.pamm.solve import check_on_the_round, check_shape, solve
from ib_jax.estimators.pamm.state_match import StateSums, bid_ranges, state_sums, to_contrasts
from ib_jax.model import Model, check_model
from ib_jax.simulation.kernel import Job
from ib_jax.simulation.simulate import block_at, count_blocks, divide, key_words, prepare
from ib_jax.simulation.user_types import UserTypes
from ib_jax.studies.learn import Progress

_BLOCKS_PER_STEP = 128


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
        """`ib.pamm(episodes, match="state", ...)`, from the sums."""
        shape = check_shape(delay, len(self.wins))
        return solve(_to_device(self._contrasts), float(self.num_episodes), shape, bool(pool_rate))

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


class _Sums(Record):
    conversions: Array
    wins: Array
    utility: Array | None
    states: StateSums
    likelihood: tuple[Array, Parameters] | None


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
    _check_concrete(key, model, policy)
    policy = checks.table("policy", policy, model.horizon, at_least=0)
    num_episodes = checks.count("num_episodes", num_episodes)
    job = prepare(model, num_episodes, holdout=holdout, user_types=user_types)
    at = _parameters(likelihood_at, model.horizon, model.observed_until)
    needed, devices = count_blocks(job, num_episodes, mesh), 1 if mesh is None else mesh.size
    if needed >= 2**31:
        raise ValueError(
            f"num_episodes: got {num_episodes:,}, and one key gives under {2**31 * job.width:,}. "
            "Add up streams with different keys."
        )
    # A short run takes short steps, so that little is simulated past its last episode.
    step = min(_BLOCKS_PER_STEP, power_of_two(needed / devices / 16)) * devices
    total = None
    for first in range(0, needed, step):
        index = np.arange(first, first + step, dtype=np.uint32)
        sums = _to_host(
            _simulate_sums(job, policy, key, *divide(num_episodes, job), index, at, mesh)
        )
        total = sums if total is None else jax.tree.map(np.add, total, sums)
        if progress is not None:
            progress(min((first + step) * job.width, num_episodes), num_episodes)
    assert total is not None
    return _summary(total, num_episodes, at)


def summarize(episodes: Episodes, *, likelihood_at: Any = None) -> Summary:
    """The same statistics as `stream`, for episodes in memory, such as one part of a long log."""
    check_episodes(episodes)
    _check_concrete(episodes)
    check_on_the_round(episodes)
    at = _parameters(likelihood_at, episodes.horizon, episodes.observed_until)
    return _summary(
        _to_host(_stored_sums(episodes._blocks, at, episodes._mesh)), episodes.num_episodes, at
    )


def _check_concrete(*arguments: Any) -> None:
    if checks.is_traced(arguments):
        raise ValueError(
            "stream and summarize keep 64-bit sums on the host, so call them outside jit. Inside "
            "it, use ib.simulate with ib.pamm or ib.log_likelihood."
        )


def _parameters(source: Any, horizon: int, until: Any) -> Parameters | None:
    if source is None:
        return None
    if getattr(source, "organic_rate", None) is None:
        raise ValueError(
            "likelihood_at: it has no organic_rate. Pass a model, or the result of ib.fit."
        )
    return check_parameters(horizon, until, source.beta, source.delay, source.organic_rate)


def _block_sums(block: Block, at: Parameters | None, ranges: Array | None = None) -> _Sums:
    utility, dtype = block.utility, block.time.dtype
    horizon = len(block.won)
    wins = add_at(
        jnp.zeros(horizon**2, dtype), block.cells().ravel(), block.won.ravel().astype(dtype)
    )
    return _Sums(
        conversions=(block.time < np.inf).sum(dtype=jnp.int32).astype(dtype),
        wins=wins.reshape(horizon, horizon),
        utility=None if utility is None else jnp.stack([utility.sum(), (utility**2).sum()]),
        states=state_sums(block, ranges),
        likelihood=None if at is None else block_score(block, at),
    )


@tuned_jit(7)
def _simulate_sums(
    job: Job,
    policy: Array,
    key: chex.PRNGKey,
    full: Array,
    rest: Array,
    index: Array,
    at: Parameters | None,
    mesh: Mesh | None,
) -> _Sums:
    def term(index: Array, at: Parameters | None, *run: Any) -> _Sums:
        return _block_sums(block_at(*run, index), at)  # type: ignore[call-arg]

    return partial_sums(mesh, term, index, at, job, policy, key_words(key), full, rest)


@tuned_jit(2)
def _stored_sums(blocks: Block, at: Parameters | None, mesh: Mesh | None) -> _Sums:
    return partial_sums(mesh, _block_sums, blocks, at, bid_ranges(blocks, mesh))


def _to_host(parts: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf).sum(axis=0, dtype=np.float64), parts)


def _to_device(sums: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, checks.float_type()), sums)


def _summary(sums: _Sums, num_episodes: int, at: Parameters | None) -> Summary:
    value, score = sums.likelihood or (None, None)
    as_float64 = functools.partial(np.asarray, dtype=np.float64)
    return Summary(
        num_episodes=num_episodes,
        conversions=round(float(sums.conversions)),
        wins=np.rint(sums.wins).astype(np.int64),
        log_likelihood=None if value is None else float(value),
        score=score,
        _utility=None if sums.utility is None else np.asarray(sums.utility),
        _contrasts=jax.tree.map(as_float64, jax.jit(to_contrasts)(_to_device(sums.states))),
        _at=at,
    )
