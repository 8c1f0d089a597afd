"""The likelihood with features. Seeded tests, at four standard errors over all cells."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ib_jax as ib
from ib_jax.estimators.likelihood.bounds import bounded_step
from tests import references
from tests.demand import make

KEY, USERS = jax.random.key(3), 16_000
FEATURES = np.c_[np.ones(6), [0, 0.5, 1, 0, 0.5, 1], [0, 0, 0, 2, 2, 2]]
PLAIN = ib.example_model("organic-3")
MODEL = PLAIN.replace(
    beta=np.multiply.outer([0.6, 0.5, 0.2], PLAIN.beta),
    organic_rate=[0.1, 0.05, 0.02],
    audience=ib.Audience(FEATURES, price_slope=[0, 0.3, -0.1]),
)


def simulate(model):
    return ib.simulate(KEY, model, ib.policies.flat(model, 0.3), USERS, capacity=4)


def test_the_likelihood_and_its_gradient_are_those_of_each_kind_alone():
    episodes = simulate(MODEL)[:300]
    kinds = [episodes[(np.asarray(episodes.features) == row).all(axis=1)] for row in FEATURES]
    laws = [stats.expon(scale=1 / rate) for rate in np.asarray(MODEL.delay.rate, float)]

    def plain(beta, organic):
        return sum(
            references.log_likelihood(
                *references.arrays(kind), np.tensordot(row, beta, 1), laws, row @ organic, 8.0
            )
            for row, kind in zip(FEATURES, kinds, strict=True)
        )

    beta, organic = np.asarray(MODEL.beta, float), np.asarray(MODEL.organic_rate, float)
    found = ib.summarize(episodes, likelihood_at=MODEL)
    assert found.log_likelihood == pytest.approx(plain(beta, organic), 1e-5)
    way = np.tril(np.random.default_rng(0).normal(size=beta.shape)), np.array([1, -2, 3])
    ahead, behind = (plain(beta + e * way[0], organic + e * way[1]) for e in (1e-6, -1e-6))
    slope = (found.score.beta * way[0]).sum() + found.score.organic_rate @ way[1]
    assert slope == pytest.approx((ahead - behind) / 2e-6, 1e-3)


@pytest.mark.parametrize(
    ("parts", "organic"),
    [([0.6, 0.5, 0.2], [0.1, 0.05, 0.02]), ([1.5, -0.7, -0.3], [0.2, -0.15, 0.02])],
)
def test_fit_finds_parts_of_either_sign(parts, organic):
    model = MODEL.replace(beta=np.multiply.outer(parts, PLAIN.beta), organic_rate=organic)
    episodes = simulate(model)
    estimate, cells = ib.fit(episodes, organic=True), np.tril(np.ones((3, 3, 3), bool))
    np.testing.assert_array_equal(estimate.identified, cells)
    z = np.asarray(estimate.beta - model.beta)[cells] / np.asarray(estimate.beta_se)[cells]
    assert 0.5 < z.std() < 1.5
    assert abs(z).max() < 4
    assert (abs(estimate.organic_rate - model.organic_rate) < 4 * estimate.organic_rate_se).all()
    caused = (episodes.sources() > 0).sum() / USERS
    assert abs(estimate.effect - caused) < 4 * estimate.effect_se < 0.1
    shares = ib.attribute(episodes, estimate)
    assert shares.impression.sum() / USERS == pytest.approx(caused, 0.03)
    model.replace(beta=estimate.beta, organic_rate=estimate.organic_rate)  # No kind is negative.


def test_collinear_features_are_named():
    features = np.c_[FEATURES, FEATURES[:, 1] + FEATURES[:, 2]]
    episodes = ib.Episodes.from_events(np.ones((6, 1)), [0], [1.5], features=features)
    with pytest.raises(ValueError, match="column 3 is collinear with columns 1, 2"):
        ib.fit(episodes)


def test_a_bounded_step_is_the_best_within_its_bounds():
    matrix = np.array([[1, 0.9, 0.8], [0.9, 1, 0.7], [0.8, 0.7, 1]], np.float32)
    score = np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32)
    stacked = (np.tile(x, (20, 1, 1)) for x in (matrix, np.eye(3, dtype=np.float32)))
    slack = np.full((20, 3), 0.5 / 0.99, np.float32)
    found = jax.jit(bounded_step)(next(stacked), score, next(stacked), slack).step
    root = np.linalg.cholesky(matrix)
    for step, slope in zip(found, score, strict=True):
        best = optimize.lsq_linear(root.T, np.linalg.solve(root, slope), (-0.5, 99), "bvls")
        np.testing.assert_allclose(step, best.x, atol=1e-3)


def test_two_segments_may_both_lower_the_effect():
    """No sum of the features is negative for any user, though one is at a corner of their box."""
    audience = ib.Audience([[1, 0, 0], [1, 1, 0], [1, 0, 1]])
    beta = np.multiply.outer([1.5, -1.1, -1.1], PLAIN.beta)
    model = MODEL.replace(beta=beta, organic_rate=[0.1, 0, 0], audience=audience)
    estimate = ib.fit(simulate(model), organic=True)
    assert abs((estimate.beta - beta) / estimate.beta_se)[estimate.identified].max() < 4
    assert estimate.identified.sum() == 18


@pytest.mark.slow
def test_many_features_converge_and_leave_no_user_a_negative_effect():
    plain = ib.example_model("fatigue-4")
    features = np.c_[np.ones(200), np.random.default_rng(0).uniform(size=(200, 11))]
    beta = np.multiply.outer([0.5] + [1 / 12] * 11, plain.beta)
    episodes = simulate(plain.replace(beta=beta, audience=ib.Audience(features)))
    estimate = ib.fit(episodes)
    assert estimate.effect == pytest.approx(len(episodes.events()[0]) / USERS, rel=0.002)
    assert np.tensordot(features, np.asarray(estimate.beta), 1).min() > -1e-5


@pytest.mark.slow
def test_flexible_demand_with_features_under_jit():
    """Users of the second kind buy after every auction, and only the first kind responds to ads."""
    first, truth = make(0, 3000, 3, 0.3, features=[1, 0])
    second, _ = make(1, 3000, 3, 0.0, echo=0.2, features=[0, 1])
    estimate = jax.jit(lambda episodes: ib.fit(episodes, organic="flexible"))(first + second)
    assert estimate.converged
    assert abs(estimate.effect - truth / 2) < 3 * estimate.effect_se < truth / 2
    assert abs(estimate.beta[0, 0, 0] - 0.3) < 3.5 * estimate.beta_se[0, 0, 0] < 0.3
    assert estimate.beta[1, 0, 0] < 3.5 * estimate.beta_se[1, 0, 0] < 0.3
    rates = np.array([0.05, 0.05 + 3 * 0.2 / 13])
    assert (abs(estimate.organic_rate - rates) < 4 * estimate.organic_rate_se).all()


def test_features_that_are_all_but_collinear_are_not_identified_under_jit():
    plain = ib.example_model("tiny")
    audience = ib.Audience(np.c_[np.ones(5), np.arange(2020.0, 2025)])
    model = plain.replace(beta=np.multiply.outer([-2018 / 4, 1 / 4], plain.beta), audience=audience)
    episodes = ib.simulate(KEY, model, ib.policies.flat(plain, 0.5), 4000)
    assert not jax.jit(ib.fit)(episodes).identified.any()
