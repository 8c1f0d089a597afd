"""One episode, a round at a time, for policies that a table cannot express."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core import checks
from ib_jax._core.draws import key_words, poisson, threefry, uniform
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import count_below
from ib_jax._core.part import per_round
from ib_jax._core.record import Record
from ib_jax._core.xla import dot, take
from ib_jax.auctions import wins
from ib_jax.delays import seen_by
from ib_jax.model import Model, check_model


class Observation(Record):
    """What a bidder knows before a round. From `won` to `conversions`, it is the round before.

    Attributes:
        round: h, from 1. It is H + 1 once the episode is over.
        gap: l, from 1. A table policy bids `table[round - 1, gap - 1]`.
        won: Whether the bid won.
        hob: The highest other bid, or 0 if there was no auction.
        payment: What was paid.
        conversions: Those that arrived during the round, whatever caused them. After the last
            round, it also counts those still to arrive before the end of observation.
        kind: The user's row of the audience, from 0, if the model has one.
        features: [d], that row.
    """

    round: Array
    gap: Array
    won: Array
    hob: Array
    payment: Array
    conversions: Array
    kind: Array | None = None
    features: Array | None = None


class State(Record):
    observation: Observation
    effects: Array  # [H], the beta of each win so far


class Trajectories(Record):
    """[N, H] arrays from `rollout`: each round's bid, and what followed it.

    Attributes:
        bid: The policy's bids.
        observation: An `Observation` of arrays, as it stood after each round.
        reward: As in `Environment.step`.
        utility: The expected value of the conversions that the round's win causes, less its price.
    """

    bid: Array
    observation: Observation
    reward: Array
    utility: Array


class Environment(Record):
    """Episodes with the law of `ib.simulate`. Map `reset` and `step` over episodes with `vmap`."""

    model: Model

    def __post_init__(self) -> None:
        check_model(self.model)

    def reset(self, key: chex.PRNGKey) -> tuple[Observation, State]:
        """The start of an episode. The key draws the kind of user, if there is an audience."""
        checks.check_key(key)
        one, zero = jnp.ones((), jnp.int32), jnp.zeros((), checks.float_type())
        observation = Observation(one, one, one == 0, zero, zero, 0 * one)
        if self.model.audience is not None:
            kind, features = _draw_user(
                key, self.model.audience.features, self.model.audience._edges()
            )
            observation = observation.replace(kind=kind, features=features)
        return observation, State(observation, jnp.zeros(self.model.horizon, zero.dtype))

    def step(
        self, key: chex.PRNGKey, state: State, bid: Any
    ) -> tuple[Observation, State, Array, Array, dict[str, Array]]:
        """Play one round; return (observation, state, reward, done, info).

        The reward is the round's value times the conversions that arrive, less the payment: late,
        mixed and with organic ones, as a bidder sees it. `info["utility"]` is what the win is
        really worth. Under `jit`, a finished episode stands still with reward 0, and a negative
        or non-finite bid gives a NaN reward.
        """
        checks.check_key(key)
        now = state.observation.round
        if not checks.is_traced(now) and int(now) > self.model.horizon:
            raise ValueError("state: this episode is over. Call reset.")
        return _step(self.model, key, state, checks.number("bid", bid, at_least=0))

    def rollout(
        self,
        key: chex.PRNGKey,
        policy: Callable[[chex.PRNGKey, Any, Observation], tuple[Any, Any]],
        num_episodes: int,
        memory: Any = None,
    ) -> Trajectories:
        """Play `policy(key, memory, observation) -> (bid, memory)`, a JAX function of one episode.

        Each episode starts from `memory`, any pytree. Under `jax.jit`, repeated calls compile once.
        """
        checks.check_key(key)
        num_episodes = checks.count("num_episodes", num_episodes)
        check_fits(
            64 * num_episodes * self.model.horizon,
            f"num_episodes: rolling out {num_episodes:,} episodes",
            "Roll out fewer at a time, or use ib.stream for a table policy.",
        )

        def one_round(carry: tuple[State, Any], key: chex.PRNGKey) -> tuple[Any, Trajectories]:
            policy_key, step_key = jax.random.split(key)
            bid, memory = policy(policy_key, carry[1], carry[0].observation)
            bid = checks.number("the policy's bid", bid, at_least=0)
            observation, state, reward, _, info = _step(self.model, step_key, carry[0], bid)
            return (state, memory), Trajectories(bid, observation, reward, info["utility"])

        def episode(key: chex.PRNGKey) -> Trajectories:
            keys = jax.random.split(key, self.model.horizon)
            return lax.scan(one_round, (self.reset(key)[1], memory), keys)[1]

        result = jax.vmap(episode)(jax.random.split(key, num_episodes))
        checks.finite("the policy's bid", result.bid, at_least=0)
        return result


@jax.jit
def _draw_user(key: chex.PRNGKey, features: Array, edges: Array) -> tuple[Array, Array]:
    # At an address that neither a step nor a split of the same key reads.
    kind = count_below(edges, uniform(threefry(key_words(key), np.uint32(2**32 - 1), 0)[0]))
    return kind, take(features, kind)


@jax.jit
def _step(model: Model, key: chex.PRNGKey, state: State, bid: Array) -> Any:
    before, dtype = state.observation, state.effects.dtype
    if before.features is not None:
        model = model._kind(before.features)
    live = before.round <= model.horizon
    h, words = jnp.minimum(before.round, model.horizon) - 1, key_words(key)
    price, arrival = map(uniform, threefry(words, 0, 0))
    offered = live & (arrival < per_round(model.auction_rate, h))
    hob = jnp.where(offered, model.market.quantile(price, h), 0)
    won = offered & wins(model.auction, bid, hob, h)
    payment = jnp.where(won, model.auction.payment(bid, hob, h), 0)
    effect = jnp.where(won, model.beta[h, jnp.minimum(before.gap - 1, h)], 0)
    effects = state.effects.at[h].add(effect)

    # Counts in disjoint intervals are independent Poisson variables, so no conversion is stored.
    done = before.round >= model.horizon
    start = jnp.minimum(before.round.astype(dtype), model.observed_until)
    end = jnp.minimum(jnp.where(done, np.inf, start + 1), model.observed_until)
    rounds = jnp.arange(model.horizon)
    won_at = (rounds + 1).astype(model.beta.dtype)
    share = seen_by(model.delay, end - won_at, rounds) - seen_by(
        model.delay, start - won_at, rounds
    )
    mean = dot(effects, share) + model.organic_rate * jnp.where(end < np.inf, end - start, 0)
    conversions = poisson(
        words, jnp.uint32(1), lax.stop_gradient(jnp.where(live, jnp.maximum(mean, 0), 0))
    )

    value, fault = per_round(model.value, h), jnp.where((bid >= 0) & (bid < np.inf), 0, np.nan)
    more = live.astype(before.gap.dtype)
    gap = jnp.where(won, 1, before.gap + more)
    user = before.kind, before.features
    after = Observation(before.round + more, gap, won, hob, payment, conversions, *user)
    info = {"utility": value * effect - payment + fault}
    return (
        after,
        State(after, effects),
        value * conversions.astype(dtype) - payment + fault,
        done,
        info,
    )
