"""A generic reinforcement learner that is paid by last-touch attribution.

Tabular Q-learning over (round, gap) and a grid of bids, with epsilon-greedy exploration. Each
conversion's value goes to the latest impression before it.
"""

from typing import Any

import jax
import numpy as np

import ib_jax as ib


class LastTouchQ:
    def __init__(
        self, campaign: ib.Campaign, num_episodes: int, bids: int = 11, explore: float = 3.0
    ) -> None:
        self.campaign, self.explore = campaign, explore
        self.bids = np.linspace(0, float(campaign.max_bid), bids).astype(np.float32)

    def init(self) -> dict[str, Any]:
        shape = (self.campaign.horizon + 1, self.campaign.horizon + 1, len(self.bids))
        return {"q": np.zeros(shape), "visits": np.zeros(shape), "seen": 0}

    def policy(self, key: jax.Array, state: dict[str, Any]) -> np.ndarray:
        rng, greedy = (
            np.random.default_rng(np.asarray(jax.random.key_data(key))),
            state["q"].argmax(axis=2),
        )
        random = rng.random(greedy.shape) < self.explore / (1 + state["seen"]) ** (1 / 3)
        return self.bids[np.where(random, rng.integers(len(self.bids), size=greedy.shape), greedy)][
            :-1, :-1
        ]

    def update(self, state: dict[str, Any], episodes: ib.Episodes) -> dict[str, Any]:
        won, bid, (episode, time) = (
            np.asarray(episodes.won),
            np.asarray(episodes.bid),
            episodes.events(),
        )
        horizon, q, visits = episodes.horizon, state["q"].copy(), state["visits"].copy()
        latest = np.maximum.accumulate(np.where(won, np.arange(horizon), -1), axis=1)
        touched = latest[episode, np.minimum(time.astype(int), horizon) - 1]
        reward = -np.asarray(self.campaign.auction.payment(bid, episodes.hob)) * won
        np.add.at(
            reward, (episode[touched >= 0], touched[touched >= 0]), float(self.campaign.value)
        )
        gap = np.hstack(
            [np.zeros((len(won), 1), int), np.arange(horizon) - np.where(latest < 0, -1, latest)]
        )
        action = np.abs(bid[..., None] - self.bids).argmin(axis=2)
        for h in reversed(range(horizon)):
            target = reward[:, h] + q[h + 1].max(axis=1)[gap[:, h + 1]]
            index = gap[:, h] * len(self.bids) + action[:, h]
            count, total = (
                np.bincount(index, w, q[h].size).reshape(q[h].shape) for w in (None, target)
            )
            visits[h] += count
            # Steps of 2 / (n + 1), which outgrow the early targets.
            step = np.minimum(2 * count / (visits[h] + count + 1e-9), 1)
            q[h] += step * (total / np.maximum(count, 1) - q[h])
        return {"q": q, "visits": visits, "seen": state["seen"] + len(won)}
