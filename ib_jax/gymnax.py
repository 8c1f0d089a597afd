"""The environment behind gymnax's interface. Importing this module needs the `gymnax` extra."""

from typing import Any

import chex
import jax.numpy as jnp
from jax import Array

from ib_jax._core.extras import require
from ib_jax._core.record import Record
from ib_jax.environment import Environment, State
from ib_jax.model import Model, check_model

__all__ = ["BiddingEnv", "BiddingParams"]

_base: Any = require("gymnax.environments.environment", "gymnax")
_spaces: Any = require("gymnax.environments.spaces", "gymnax")


class BiddingParams(Record):
    """The model, so that `step` can be mapped over models of one horizon."""

    model: Model

    @property
    def max_steps_in_episode(self) -> int:
        return self.model.horizon


class BiddingEnv(_base.Environment):
    """The action is a bid. The observation is `Observation`'s first six fields, as floats.

    With an audience, the user's features follow them.
    """

    def __init__(self, model: Model) -> None:
        check_model(model)
        super().__init__()
        self._model = model

    @property
    def default_params(self) -> BiddingParams:
        return BiddingParams(self._model)

    @property
    def num_actions(self) -> int:
        return 1

    def reset_env(self, key: chex.PRNGKey, params: BiddingParams) -> tuple[Array, State]:
        state = Environment(params.model).reset(key)[1]
        return self.get_obs(state), state

    def step_env(self, key: chex.PRNGKey, state: State, action: Any, params: BiddingParams) -> Any:
        """As in gymnax's continuous environments, an action is clipped to the action space."""
        bid = jnp.clip(jnp.reshape(action, ()), 0, jnp.max(params.model.max_bid))
        _, state, reward, done, info = Environment(params.model).step(key, state, bid)
        # gymnax's wrappers add rewards in float32, under x64 too.
        return (
            self.get_obs(state),
            state,
            reward.astype(jnp.float32),
            done,
            info | {"discount": 1.0 - done},
        )

    def get_obs(self, state: State, params: Any = None, key: Any = None) -> Array:
        *fields, _, features = vars(state.observation).values()
        fields += [] if features is None else [features]
        return jnp.hstack([jnp.asarray(field, jnp.float32) for field in fields])

    def is_terminated(self, state: State, params: BiddingParams) -> Array:
        return state.observation.round > params.model.horizon

    def is_truncated(self, state: State, params: BiddingParams) -> Array:
        """Never: the horizon is the episode's natural end."""
        return jnp.zeros((), bool)

    def action_space(self, params: BiddingParams | None = None) -> Any:
        return _spaces.Box(0.0, jnp.max((params or self.default_params).model.max_bid), (1,))

    def observation_space(self, params: BiddingParams | None = None) -> Any:
        audience = (params or self.default_params).model.audience
        size = 6 + (0 if audience is None else audience.features.shape[-1])
        return _spaces.Box(0.0, jnp.finfo(jnp.float32).max, (size,))
