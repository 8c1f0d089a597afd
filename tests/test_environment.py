import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib

KEY = jax.random.key(0)


def table_policy(table):
    return lambda key, memory, seen: (table[seen.kind, seen.round - 1, seen.gap - 1], memory)


def batch_counts(model, table, count):
    episodes = ib.simulate(KEY, model, table, count)
    episode, time = episodes.events()
    counts = np.zeros((count, model.horizon), int)
    np.add.at(counts, (episode, np.minimum(time.astype(int), model.horizon) - 1), 1)
    return np.asarray(episodes.won), counts


def same_law(first, second):
    """The p-value that (wins, conversions up to 2) over all rounds have one joint law."""
    codes = [
        (3 * won + np.minimum(counts, 2)) @ 6 ** np.arange(won.shape[1])
        for won, counts in (first, second)
    ]
    table = np.array([np.bincount(code, minlength=216) for code in codes])
    return stats.chi2_contingency(table[:, table.sum(axis=0) >= 20]).pvalue


def test_it_has_the_law_of_the_batch_simulator():
    model = ib.example_model("segments-3").replace(
        organic_rate=[0.05, 0.2, 0.1], observed_until=4.5, auction_rate=0.9
    )
    table = ib.plan(model).policy
    played = ib.Environment(model).rollout(jax.random.key(1), table_policy(table), 100_000)
    seen = np.asarray(played.observation.won), np.asarray(played.observation.conversions)
    assert same_law(seen, batch_counts(model, table, 100_000)) > 1e-3
    np.testing.assert_array_equal(played.observation.features, np.eye(3)[played.observation.kind])
    faster = model.replace(delay=ib.delays.Exponential(1.2 * model.delay.rate))
    assert same_law(seen, batch_counts(faster, table, 100_000)) < 1e-3
    assert stats.ttest_1samp(played.utility.sum(axis=1), float(ib.plan(model).value)).pvalue > 1e-3


def test_a_policy_can_remember():
    def stop_after_a_conversion(key, converted, seen):
        converted |= seen.conversions > 0
        return jnp.where(converted, 0, 1.0), converted

    played = ib.Environment(ib.example_model("fatigue-5")).rollout(
        KEY, stop_after_a_conversion, 500, jnp.bool_(False)
    )
    before = np.cumsum(played.observation.conversions, axis=1) - played.observation.conversions
    np.testing.assert_array_equal(played.bid, before == 0)
    np.testing.assert_allclose(
        played.reward, played.observation.conversions - played.observation.payment
    )


def test_misuse_is_reported():
    environment = ib.Environment(ib.example_model("fatigue-1"))
    state = environment.reset(KEY)[1]
    _, finished, _, done, _ = environment.step(KEY, state, 0.5)
    assert done
    with pytest.raises(ValueError, match="reset"):
        environment.step(KEY, finished, 0.5)
    with pytest.raises(ValueError, match="bid"):
        environment.step(KEY, state, -1)
    with pytest.raises(ValueError, match="policy's bid"):
        environment.rollout(KEY, lambda key, memory, seen: (seen.hob - 1, memory), 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_gymnax_adapter_in_gymnax_s_own_wrapper():
    wrappers = pytest.importorskip("gymnax.wrappers.purerl")
    from ib_jax.gymnax import BiddingEnv

    model = ib.example_model("fatigue-3")
    env, table = wrappers.LogWrapper(BiddingEnv(model)), ib.plan(model).policy
    params = env.default_params

    def two_episodes(key):
        def step(carry, key):
            seen, state = carry
            bid = table[seen[0].astype(int) - 1, seen[1].astype(int) - 1]
            seen, state, _, terminated, _, info = env.step(key, state, bid[None], params)
            return (seen, state), (terminated, info["returned_episode_returns"], seen)

        return jax.lax.scan(step, env.reset(key, params), jax.random.split(key, 6))[1]

    terminated, returns, seen = jax.vmap(two_episodes)(jax.random.split(KEY, 20_000))
    assert (terminated == np.array([[0, 0, 1, 0, 0, 1]])).all()
    assert stats.ttest_1samp(returns[:, 5], float(ib.plan(model).value)).pvalue > 1e-3
    assert env.observation_space(params).contains(seen[0, 1])
    assert env.action_space(params).contains(env.action_space(params).sample(KEY))

    env = BiddingEnv(ib.example_model("segments-3"))
    seen, state = env.reset(KEY)
    assert env.observation_space().shape == seen.shape
    np.testing.assert_array_equal(seen[6:], np.eye(3)[state.observation.kind])
