import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib
from ib_jax import delays


class Weibull(delays.Delay):
    """A user's family, with only the two methods that the protocol asks for."""

    shape: float
    scale: float

    def log_pdf(self, lag, h):
        shape, scale = self.at(self.shape, h, lag), self.at(self.scale, h, lag)
        return jnp.log(shape / scale) + (shape - 1) * jnp.log(lag / scale) - (lag / scale) ** shape

    def cdf(self, lag, h):
        shape, scale = self.at(self.shape, h, lag), self.at(self.scale, h, lag)
        return -jnp.expm1(-((lag / scale) ** shape))


class PositiveLogistic:
    law = stats.logistic(0.6, 0.4)

    def pdf(self, x):
        return self.law.pdf(x) / self.law.sf(0)

    def cdf(self, x):
        return 1 - self.law.sf(x) / self.law.sf(0)


EDGES = np.array([0, 0.4, 1.5, 3])
FAMILIES = {
    "exponential": (lambda: delays.Exponential(1.5), stats.expon(scale=1 / 1.5)),
    "truncated_exponential": (
        lambda: delays.TruncatedExponential(0.8, 2.0),
        stats.truncexpon(1.6, scale=1.25),
    ),
    "logistic": (lambda: delays.Logistic(0.6, 0.4), PositiveLogistic()),
    "gamma": (lambda: delays.Gamma(0.7, 1.2), stats.gamma(0.7, scale=1 / 1.2)),
    "beta": (lambda: delays.Beta(1.5, 3.0, 2.5), stats.beta(1.5, 3, scale=2.5)),
    "histogram": (
        lambda: delays.Histogram(EDGES, [3, 2, 1]),
        stats.rv_histogram(([3, 2, 1], EDGES), density=False),
    ),
    "weibull": (lambda: Weibull(1.6, 0.9), stats.weibull_min(1.6, scale=0.9)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_law_equals_scipy_s(name):
    delay, law = FAMILIES[name][0](), FAMILIES[name][1]
    lag, u = jnp.linspace(0.01, 3.5, 57), jnp.linspace(0.001, 0.999, 57)
    np.testing.assert_allclose(jnp.exp(delay.log_pdf(lag, 0)), law.pdf(lag), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(delay.cdf(lag, 0), law.cdf(lag), atol=3e-6)
    np.testing.assert_allclose(law.cdf(delay.quantile(u, 0)), u, atol=1e-5)
    np.testing.assert_allclose(
        delay.stretched(jnp.array(2.0)).cdf(2 * lag, 0), law.cdf(lag), atol=3e-6
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_simulated_and_estimated(name):
    delay, law = FAMILIES[name][0](), FAMILIES[name][1]
    model = ib.Model([[0.8], [0.3, 0.6]], ib.markets.Uniform(), delay, observed_until=9.0)
    episodes = ib.simulate(jax.random.key(1), model, ib.policies.flat(model, 0.5), 30_000)
    lags = episodes.events()[1] - episodes.sources()
    assert stats.kstest(lags, law.cdf).pvalue > 1e-3
    assert stats.kstest(lags * 1.08, law.cdf).pvalue < 1e-3

    fitted = ib.fit(episodes, Weibull(1.0, 2.0) if name == "weibull" else name)
    assert fitted.converged
    assert np.all(
        np.abs(fitted.beta - model.beta) <= 3.5 * fitted.beta_se + 0.005 * (name == "histogram")
    )
    assert fitted.beta_se.max() < 0.03
    grid = jnp.linspace(0.1, 3, 20)
    np.testing.assert_allclose(fitted.delay.cdf(grid, 0), law.cdf(grid), atol=0.02)

    matched = ib.pamm(episodes, "state", True, delay=delay.stretched(jnp.array(1.1)))
    assert matched.identified.sum() == 3
    assert np.all(np.abs(matched.beta - model.beta) <= 3.5 * matched.beta_se)


@pytest.mark.parametrize("name", FAMILIES)
def test_built_in_families_are_saved(name, tmp_path):
    model = ib.example_model("tiny").replace(delay=FAMILIES[name][0]())
    if name == "weibull":
        with pytest.raises(ValueError, match="Weibull is not one of"):
            ib.save_model(model, tmp_path / "model.json")
        assert not list(tmp_path.iterdir())
        return
    ib.save_model(model, tmp_path / "model.json")
    jax.tree.map(np.testing.assert_array_equal, ib.load_model(tmp_path / "model.json"), model)
