"""Planning under a cap on expected spend.

Pricing each unit of spend at 1 + mu is the same as shading every value by 1 / (1 + mu), and spend
falls as the shading deepens. So bisect on the shading, and mix the two policies that bracket the
cap: both are optimal at the same price, so their mixture solves the linear program.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ib_jax._core import checks
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, unchecked
from ib_jax._core.xla import dot
from ib_jax.model import Model, check_model
from ib_jax.planning.evaluate import outcomes
from ib_jax.planning.plan import check_grid, plan

_HALVINGS = 40


class BudgetPlan(Record):
    """For each episode, draw one of two bid tables.

    Attributes:
        policies: [2, H, H], the thriftier table first, or [2, M, H, H] with an audience. For a
            list of models, a tuple with one for each.
        probabilities: [2], the chance of each.
        value: The expected utility of an episode.
        spend: Its expected spend: the budget, unless the best policy spends less.
        shadow_price: The utility that one more unit of budget would add.
    """

    policies: Any
    probabilities: Array
    value: Array
    spend: Array
    shadow_price: Array


def plan_budget(
    model: Model | Sequence[Model], budget: Any, bids: Any = None, *, shares: Any = None
) -> BudgetPlan:
    """The best bidding whose expected spend per episode is at most `budget`.

    Args:
        model: A model, or one for each segment of users that shares the budget.
        bids: A grid to choose from, as in `plan`.
        shares: How common each segment is (unnormalised). The default is equally.
    """
    models = tuple(model) if isinstance(model, Sequence) else (model,)
    if not models:
        raise ValueError("model: got an empty list, expected at least one segment.")
    for segment in models:
        check_model(segment)
    weights = checks.finite("shares", [1.0] * len(models) if shares is None else shares, at_least=0)
    if weights.shape != (len(models),):
        raise ValueError(
            f"shares: got shape {weights.shape}, expected {len(models)} (one per model)."
        )
    checks.require("the sum of shares", weights.sum(), weights.sum() > 0, "positive")
    grids = tuple(None if bids is None else check_grid(segment, bids) for segment in models)
    result = _plan_budget(models, grids, weights, checks.number("budget", budget, at_least=0))
    return result if isinstance(model, Sequence) else result.replace(policies=result.policies[0])


@jax.jit
def _plan_budget(models: tuple[Model, ...], grids: Any, shares: Array, budget: Array) -> BudgetPlan:
    def at(shading: Array) -> tuple[Any, ...]:
        policies = tuple(
            plan(unchecked(model, value=model.value * shading), grid).policy
            for model, grid in zip(models, grids, strict=True)
        )
        results = [outcomes(*pair) for pair in zip(models, policies, strict=True)]
        totals = jnp.array([[result.spend, result.utility] for result in results])
        return shading, *dot(shares / shares.sum(), totals), policies

    def narrow(i: Array, bracket: Any) -> Any:
        low, high = bracket
        trial = at(jnp.where(i == 0, 1, (low[0] + high[0]) / 2))
        affordable = trial[1] <= budget

        def pick(take: Array, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(take, a, b), trial, old)

        return pick(affordable, low), pick(~affordable | (i == 0), high)

    # Fully shaded, nothing is worth a bid.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, budget))
    low, high = lax.fori_loop(0, _HALVINGS, narrow, (nothing, nothing))
    chance = jnp.clip(ratio(budget - low[1], high[1] - low[1]), 0, 1)
    return BudgetPlan(
        policies=jax.tree.map(lambda *pair: jnp.stack(pair), low[3], high[3]),
        probabilities=jnp.stack([1 - chance, chance]),
        value=low[2] + chance * (high[2] - low[2]),
        spend=low[1] + chance * (high[1] - low[1]),
        shadow_price=1 / high[0] - 1,
    )
