"""Every kernel's results on one small problem, as JSON. It uses released names alone.

`tests/samples/results-1.json` is its output under the first release.
"""

import json

import jax
import numpy as np

import ib_jax as ib

KEY, EPISODES = jax.random.key(7), 9000


def request():
    """Its wins fill two words, and its conversions several pages of each block."""
    model = ib.example_model("organic-34")
    return model, ib.policies.flat(model, 0.2)


def results():
    model, policy = request()
    episodes = ib.simulate(KEY, model, policy, EPISODES, holdout=0.2)
    episode, time = episodes.events()
    place = np.arange(1, EPISODES + 1)
    value, (d_beta, d_delay) = jax.value_and_grad(ib.log_likelihood, (1, 2))(
        episodes, model.beta, model.delay, model.organic_rate
    )
    fit, held = ib.fit(episodes, organic=True), ib.fit_holdout(episodes, ib.delays.Exponential())
    history, state = ib.pamm(episodes, pool_rate=True), ib.pamm(episodes, "state", True)
    found = {
        "exact": [place @ np.asarray(episodes.won), place @ np.bincount(episode, None, EPISODES)],
        "close": [
            np.asarray(episodes.hob, float).mean(axis=0),
            time[:: len(time) // 20],
            np.asarray(episodes.utility[-20:]),
            [value, ib.stream(KEY, model, policy, EPISODES, holdout=0.2).utility],
            d_beta[20, :6],
            d_delay.rate[:6],
            *(x for e in (history, state) for x in (e.beta[9, :3], e.beta_se[9, :3])),
            history.beta[16, :2],
        ],
        "beta": [fit.beta[20, :8], held.beta[20, :3], fit.delay.rate[:8], fit.organic_rate],
        "error": [
            fit.beta_se[20, :8],
            held.beta_se[20, :3],
            fit.delay_se.rate[:8],
            fit.organic_rate_se,
        ],
    }
    return {name: np.hstack(parts).tolist() for name, parts in found.items()}


def regrets():
    """Each learner's, as a share of the optimum."""
    model, runs = ib.example_model("fatigue-3"), {}
    for make in (ib.learners.LikelihoodUcb, ib.learners.PammUcb):
        result = ib.learn(KEY, model, make(model.campaign, 40_000), 40_000)
        runs[make.__name__] = float(result.regret[-1]) / float(result.optimum) / 40_000
    return runs


if __name__ == "__main__":
    print(json.dumps(results() | {"regret": regrets()}))
