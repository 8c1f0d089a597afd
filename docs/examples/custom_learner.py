"""A learner of your own: bid flat for a while, then plan on the estimates so far."""

import dataclasses

import jax
import numpy as np

import ib_jax as ib

State = tuple[ib.Summary | None, np.ndarray]  # The sums so far, and a sample of prices.


@dataclasses.dataclass
class ExploreThenPlan:
    campaign: ib.Campaign
    num_episodes: int

    def init(self) -> State:
        return None, np.zeros(0)

    def policy(self, key: jax.Array, state: State) -> jax.Array:
        summary, prices = state
        if summary is None or summary.num_episodes < self.num_episodes ** (2 / 3):
            return ib.policies.flat(self.campaign, self.campaign.max_bid / 4)
        estimate = summary.pamm(pool_rate=True)
        beta = np.where(estimate.identified, np.maximum(estimate.beta, 0), 0.5)
        market = ib.markets.Histogram(np.quantile(prices, np.linspace(0.01, 0.99, 50)), np.ones(50))
        known = self.campaign
        belief = ib.Model(
            beta, market, value=known.value, max_bid=known.max_bid, auction=known.auction
        )
        return ib.plan(belief).policy

    def update(self, state: State, episodes: ib.Episodes) -> State:
        summary, prices = state
        batch = ib.summarize(episodes)
        prices = np.append(prices, episodes.hob)[-50_000:]
        return batch if summary is None else summary + batch, prices


model = ib.example_model("fatigue-4")
result = ib.learn(jax.random.key(0), model, ExploreThenPlan(model.campaign, 8192), 8192)
share = result.regret[-1] / (result.optimum * 8192)
print(f"regret: {share:.1%} of the optimum")
