"""The likelihood in real time, against its definition written as plain loops."""

import numpy as np
import pytest

from ib_jax.advice.events import histories_of
from ib_jax.estimators.real_time import fit
from ib_jax.estimators.real_time.demand import Demand
from ib_jax.estimators.real_time.lags import Lags, lag_edges
from ib_jax.estimators.real_time.likelihood import Likelihood, Parameters
from ib_jax.estimators.real_time.points import Points
from ib_jax.estimators.real_time.surface import Surface
from ib_jax.logs.read import read_logs
from tests.world import BUSY, World


def histories(**options):
    *logs, truth = World(**BUSY, quick=0.4, **options).logs()
    return histories_of(read_logs(*logs, round_length="1d", horizon=10, by="segment")), truth


@pytest.fixture(scope="module")
def small():
    h = histories(users=40, effect=0.5, organic=0.1, segments=(1, 2), holdout_auctions=0.2)[0]
    edges = lag_edges(h)
    even = np.full(len(edges) - 1, 1 / (len(edges) - 1))
    points = Points.of(h, edges, np.ones(h.num_users), 30_000, even)
    surface = Surface.of(h)
    surface = surface._replace(shape=np.linspace(0, 1, len(surface.rests)))
    return points, surface, Lags.of("histogram", edges, 10, 2.0, np.ones(len(even)))


def all_terms(points, surface):
    demand = Demand.of(points.histories, True)._replace(controlled=True)
    arrived = -np.expm1(-points.edges)
    return [*demand.terms(points), *demand.mirrors(points, surface, arrived)]


def test_each_term_of_demand_integrates_as_its_probes_say(small):
    points, surface, _ = small
    probes = slice(len(points.histories.buyer), None)
    for term in all_terms(points, surface):
        draws = term.values[probes] / points.density[probes, None]
        error = np.abs(draws.sum(axis=0) - term.integrals.sum(axis=0))
        assert (error <= 5 * np.sqrt((draws**2).sum(axis=0)) + 1e-9).all()


def test_the_likelihood_is_its_definition(small):
    points, surface, lags = small
    h, random = points.histories, np.random.default_rng(0)
    likelihood = Likelihood(points, all_terms(points, surface)[:1], surface, lags, floor=0.01)
    sizes = sum(len(prior.shape) for prior in lags.priors()), likelihood.basis.shape[1]
    at = Parameters(np.array([0.1]), random.normal(0, 0.2, sizes[0]), random.random(sizes[1]) / 20)
    arrived, expected = lags.arrived(at.delay)[0], -0.1 * h.until.sum()
    for user in range(h.num_users):
        times = h.bought[h.buyer == user]
        intensity, last = np.full(len(times), 0.1), -np.inf
        for j in np.flatnonzero((h.user == user) & h.won):
            time, index = h.time[j], int(h.time[j])
            gap = index - int(max(last, -1))
            state = time - last, time, h.segment[j], index * 10 + gap - 1 if gap else -1
            effect = (surface.basis(*(np.array([x]) for x in state)) @ at.effect).item()
            density = np.append(0, np.diff(arrived[index]) / np.diff(points.edges))
            intensity += effect * density[points.edges.searchsorted(times - time, "right")]
            expected -= effect * np.interp(h.until[user] - time, points.edges, arrived[index])
            last = time
        expected += np.log(intensity).sum()
    assert likelihood.value(lags, at).height == pytest.approx(expected, rel=1e-9)


def test_the_score_is_the_slope_even_below_the_floor(small):
    points, surface, lags = small
    random = np.random.default_rng(1)
    likelihood = Likelihood(points, all_terms(points, surface), surface, lags, floor=0.2)
    sizes = likelihood.terms.shape[1], len(points.edges) + 9, likelihood.basis.shape[1]
    at = Parameters(*(random.normal(0.002, 0.01, size) for size in sizes))
    value = likelihood.value(lags, at)
    assert 0.1 < np.mean(value.intensity < 0.2) < 0.9
    score = likelihood.derivatives(at, value)[0]
    np.testing.assert_allclose(likelihood.sums(lags, at).scores.sum(axis=0), score, atol=1e-6)
    for block, length in enumerate([1e-5, 1e-2, 1e-5]):
        step = length * random.normal(size=len(score)) * np.repeat(np.eye(3)[block], sizes)
        up, down = (likelihood.value(lags, at.moved(side * step)).height for side in (1, -1))
        assert (up - down) / 2 == pytest.approx(score @ step, rel=0.01)


def test_a_sample_and_one_step_over_batches_give_the_whole_fit(monkeypatch):
    h = histories(users=4000, effect=0.2)[0]

    def total(**options):
        found = fit.fit_real_time(h, "histogram", True, **options)
        assert len(found.shares) == len(h.buyer)
        return found.effects.total(found.surface.of_wins(h).sum(axis=0))

    whole, shares = total(), []
    for name, size in (
        ("_SAMPLE_CONVERSIONS", 2000),
        ("_SAMPLE_AUCTIONS", 15_000),
        ("_BATCH", 9000),
    ):
        monkeypatch.setattr(fit, name, size)
    stepped = total(progress=shares.append)
    assert stepped[0] == pytest.approx(whole[0], abs=whole[1] / 2)
    assert stepped[1] == pytest.approx(whole[1], rel=0.3)
    assert shares[-1] == 1
