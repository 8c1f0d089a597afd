"""A small neural policy, trained with Optax on the exact gradient of its expected utility."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import ib_jax as ib

model = ib.example_model("fatigue-10")
h, gap = jnp.indices(model.beta.shape) + 1
features = jnp.stack(
    [h / model.horizon, jnp.log(gap), h == gap, h == model.horizon, h > 0], axis=-1
)


def bids(weights: tuple[jax.Array, jax.Array]) -> jax.Array:
    return model.max_bid * jax.nn.sigmoid(jnp.tanh(features @ weights[0]) @ weights[1])


def step(carry: Any, _: None) -> tuple[Any, None]:
    weights, state = carry
    gradient = jax.grad(lambda weights: -ib.evaluate(model, bids(weights)))(weights)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(weights, updates), state), None


optimiser = optax.adam(0.02)
weights = jax.random.normal(jax.random.key(0), (5, 16)), jnp.zeros(16)
(weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), length=1000)
share = ib.evaluate(model, bids(weights)) / ib.plan(model).value
print(f"the trained policy earns {share:.2%} of the optimum")
