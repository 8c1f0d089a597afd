"""The Poisson engine on a log's terms, against definitions written as plain loops."""

import jax
import numpy as np
import pytest

import ib_jax as ib
from ib_jax._core.schedule import add_up
from ib_jax.advice import real_time
from ib_jax.advice.binned_delay import BentDelay, bin_edges
from ib_jax.advice.events import histories_of
from ib_jax.advice.log_blocks import lay_out
from ib_jax.advice.log_model import design_of
from ib_jax.advice.surface import Surface
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import information
from ib_jax.estimators.likelihood.data import Data
from ib_jax.estimators.likelihood.design import Coefficients
from ib_jax.estimators.likelihood.problem import rows_for
from ib_jax.estimators.likelihood.score import evaluate
from ib_jax.estimators.likelihood.terms import Constant, Echo
from tests.world import BUSY, World

FLOAT = jax.numpy.zeros(()).dtype


def histories():
    options = {"effect": 0.5, "organic": 0.1, "segments": (1, 2), "holdout_auctions": 0.2}
    auctions, conversions, _ = World(users=40, **BUSY, quick=0.4, **options).logs()
    logs = ib.read_logs(auctions, conversions, round_length="1d", horizon=10, by="segment")
    return histories_of(logs)


@pytest.fixture(scope="module")
def small():
    """A log, its surface, and a design with every kind of term."""
    h = histories()
    surface = Surface.of(h)
    layout = lay_out(h, surface)
    design = design_of(layout.source, h, surface, bin_edges(h), controlled=True)
    sloped = Echo("auction", (0.0, 0.5, 4.0), sloped=True)
    return h, surface, layout.blocks, design.replace(fixed=(*design.fixed, sloped), probes=4096)


def coefficients(h, design, spread=0.0):
    random, (delayed, fixed) = np.random.default_rng(0), design.sizes(None)
    family = BentDelay(FreeDelay(ib.delays.Exponential(np.ones(10))), bin_edges(h), 10)
    cells = np.pad(random.random((10, 10)) / 20, ((0, 0), (0, 1))).ravel()
    rates = 0.1 * np.eye(1, fixed)[0] + spread * random.normal(size=fixed)
    parts = (x.astype(FLOAT) for x in (cells, random.random(delayed) / 20, rates))
    return Coefficients(*parts, family.build(random.normal(0, 0.2, family.size).astype(FLOAT)))


def chunks(data, ends):
    listed = data.parts.stored.ends if ends else data.parts.stored.points
    return jax.tree.map(lambda x: np.asarray(x, float), listed.stack)


def test_each_term_integrates_as_its_probes_say(small):
    data = Data.of(small[3], small[2], None, np.inf)
    points, ends = chunks(data, False), chunks(data, True)
    probes = (points.probe_rate > 0) & (points.counted == 0)
    draws = points.fixed[probes] / points.probe_rate[probes, None]
    integrals = ends.fixed.sum(axis=(0, 1, 2))
    error, se = abs(draws.sum(axis=0) - integrals), np.sqrt((draws**2).sum(axis=0))
    assert (error <= 5 * se + 1e-3).all()
    assert np.median(se[integrals > 0] / integrals[integrals > 0]) < 0.1


def test_no_term_counts_later_auctions(small):
    """Whether a user is still bid on may give away that they bought."""
    blocks, design = small[2], small[3].replace(probes=0)
    auctions = dict(blocks.stored.auctions)
    time = np.asarray(auctions["time"])
    auctions["time"] = np.where(time > 5, 99, time)
    changed = blocks.replace(stored=blocks.stored._replace(auctions=auctions))
    before, after = (chunks(Data.of(design, x, None, np.inf), False) for x in (blocks, changed))
    differs = (before.fixed != after.fixed).any(axis=-1)[before.counted > 0]
    time = np.concatenate(
        [t[:n] for t, n in zip(blocks.stored.bought, blocks.stored.num_events, strict=True)]
    )
    assert not differs[time <= 5].any()
    assert differs[time > 5].mean() > 0.5


@pytest.mark.parametrize("kind", ["kept", "listed again", "tabulated"])
def test_the_likelihood_is_its_definition(small, kind):
    h, surface, blocks, design = small
    design = design.replace(fixed=(Constant(),), probes=0)
    at, edges = coefficients(h, design), np.array(bin_edges(h))
    data = Data.of(design, blocks, None, 0 if kind == "listed again" else np.inf)
    data = real_time.with_exposures(data, bin_edges(h)) if kind == "tabulated" else data

    arrived, expected = np.asarray(at.delay.arrived, float), -0.1 * h.until.sum()
    effects = np.append(at.delayed, at.cells.reshape(10, 11)[:, :10].ravel()[surface.cells])
    for user in range(h.num_users):
        times = h.bought[h.buyer == user]
        intensity, last = np.full(len(times), 0.1), -np.inf
        for j in np.flatnonzero((h.user == user) & h.won):
            time, index = h.time[j], int(h.time[j])
            gap = index - int(max(last, -1))
            state = time - last, time, h.segment[j], index * 10 + gap - 1 if gap else -1
            effect = (surface.basis(*(np.array([x]) for x in state)) @ effects).item()
            density = np.append(0, np.diff(arrived[index]) / np.diff(edges))
            intensity += effect * density[edges.searchsorted(times - time, "right")]
            expected -= effect * np.interp(h.until[user] - time, edges, arrived[index])
            last = time
        expected += np.log(intensity).sum()
    assert evaluate(data, at, FLOAT.type(0)).log_likelihood == pytest.approx(expected, rel=1e-5)


def test_the_score_is_the_slope_even_below_the_floor(small):
    h, _, blocks, design = small
    data, at = Data.of(design, blocks, None, np.inf), coefficients(h, design, spread=0.002)
    floor, random = FLOAT.type(0.2), np.random.default_rng(1)
    sums = evaluate(data, at, floor)
    assert abs(sums.log_likelihood - evaluate(data, at, floor / 4).log_likelihood) > 10
    leaves, tree = jax.tree.flatten(at)
    for i, length in enumerate([1e-2, 1e-2, 1e-4, 0.1, 1e-2]):
        step = length * random.random(leaves[i].shape).astype(FLOAT)
        moved = (
            tree.unflatten([*leaves[:i], leaves[i] + x, *leaves[i + 1 :]]) for x in (step, -step)
        )
        up, down = (evaluate(data, x, floor).log_likelihood for x in moved)
        assert float(up - down) / 2 == pytest.approx(
            float((jax.tree.leaves(sums.score)[i] * step).sum()), rel=0.02
        )


def test_the_information_is_the_same_pair_by_pair_and_point_by_point(small, monkeypatch):
    h, surface, blocks, design = small
    design = design.replace(fixed=(Constant(),), probes=64)
    data, at = Data.of(design, blocks, None, np.inf), coefficients(h, design)
    rows = rows_for((surface.cells + surface.cells // 10).astype(np.int32)[:40], 110)
    given = design, at, FLOAT.type(0.01), rows, jax.tree.map(lambda x: x[None], at.delay)

    def measure(dense):
        monkeypatch.setattr(information, "_DENSE", dense)
        add, zero = information.Information.add, information.Information.zero
        return add_up(lambda *x: add(*x), data.parts, *given, zero=zero).blocks()

    for sparse, dense in zip(measure(0), measure(256), strict=True):
        assert np.count_nonzero(dense) > dense.size / 10
        np.testing.assert_allclose(sparse, dense, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_sample_s_information_gives_the_whole_s_errors(monkeypatch):
    model = ib.example_model("fatigue-6").replace(delay=ib.delays.Exponential(np.full(6, 1 / 3)))
    episodes = ib.simulate(jax.random.key(0), model, ib.policies.flat(model, 0.3), 2**16)
    sampled = ib.fit(episodes)
    monkeypatch.setattr("ib_jax.estimators.likelihood.solver._SAMPLE", 10**6)
    jax.clear_caches()
    whole = ib.fit(episodes)
    assert 0 < abs((sampled.beta - whole.beta) / whole.beta_se)[whole.identified].max() < 0.1
    np.testing.assert_allclose(sampled.beta_se, whole.beta_se, rtol=0.05)
    jax.clear_caches()
