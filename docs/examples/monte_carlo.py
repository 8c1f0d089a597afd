"""A Monte Carlo study: the error and coverage of two estimators over many simulated data sets."""

import jax
import jax.numpy as jnp

import ib_jax as ib

model = ib.example_model("fatigue-10")
policy = ib.policies.flat(model, 0.25)
busy = ib.outcomes(model, policy).win_probability > 0.02


def run(key: jax.Array) -> dict[str, ib.Estimate]:
    episodes = ib.simulate(key, model, policy, 30_000)
    return {
        "Algorithm 1": ib.pamm(episodes),
        "state-matched, pooled": ib.pamm(episodes, match="state", pool_rate=True),
    }


runs = ib.replicate(jax.random.key(0), run, 100)
coverage = {}
for name, estimate in runs.items():
    error = (estimate.beta - model.beta[None])[:, busy]
    coverage[name] = jnp.mean(jnp.abs(error) <= 1.96 * estimate.beta_se[:, busy])
    print(f"{name}: median error {jnp.median(jnp.abs(error)):.4f}, coverage {coverage[name]:.1%}")
