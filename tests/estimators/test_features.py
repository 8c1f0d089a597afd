"""The likelihood with features. Seeded tests, at four standard errors over all cells."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ib_jax as ib
from ib_jax._core.coupling import Coupling
from tests import references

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


def test_a_coupled_step_is_the_least_within_its_bounds():
    matrix = np.array([[1, 0.9, 0.8], [0.9, 1, 0.7], [0.8, 0.7, 1]], np.float32)
    gradient = np.random.default_rng(0).normal(size=(3, 20)).astype(np.float32)
    low, high = np.full(60, -0.5, np.float32), np.full(60, 99, np.float32)
    found = jax.jit(Coupling.least)(Coupling.of(matrix, 20), gradient.ravel(), low, high)
    root = np.linalg.cholesky(matrix)
    for step, slope in zip(np.reshape(found, (3, 20)).T, gradient.T, strict=True):
        best = optimize.lsq_linear(root.T, -np.linalg.solve(root, slope), (-0.5, 99), "bvls")
        np.testing.assert_allclose(step, best.x, atol=1e-3)
