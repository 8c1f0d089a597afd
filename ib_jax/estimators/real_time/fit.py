"""Fitting: climb on a sample of users, then take one Newton step on all of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ib_jax._core.threads import in_order
from ib_jax.delays import Delay
from ib_jax.estimators.free_delay import LAST_FIRMNESS
from ib_jax.estimators.real_time import priors
from ib_jax.estimators.real_time.demand import Demand
from ib_jax.estimators.real_time.histories import Histories
from ib_jax.estimators.real_time.lags import Lags, lag_edges
from ib_jax.estimators.real_time.likelihood import Likelihood, Parameters, Sums
from ib_jax.estimators.real_time.points import Points
from ib_jax.estimators.real_time.priors import Normal, Prior
from ib_jax.estimators.real_time.surface import Surface

_SAMPLE_CONVERSIONS, _SAMPLE_AUCTIONS = 25_000, 1_000_000
_BATCH = 300_000  # Events.
_LEAST_PROBES, _PROBES_PER_CELL = 8000, 60
_STEPS = 40
_SETTLED, _NEAR = 0.02, 0.25  # The log-posterior left to gain, to stop and to count as converged.
_Z_CLEAR = 4.0
_BETTER, _FAR_BETTER = 5.0, 10.0  # In log evidence.


class RealTimeFit(NamedTuple):
    surface: Surface
    effects: Normal  # Of the surface's coefficients, the cells' last. Users may differ.
    unshrunk: Normal  # The same with each cell left free.
    family: str
    delay: Delay
    delay_se: Delay
    edges: Float[np.ndarray, " edge"]
    arrived: Float[np.ndarray, "round edge"]  # The share of an effect that comes before each edge.
    shares: Float[np.ndarray, " conversion"]  # The chance that an ad caused each.
    log_likelihood: float
    converged: bool
    assumes_delay: bool  # Whether the effect was too weak to show its delay.
    misfits: bool  # Whether a histogram fits far better than the family that was asked for.


class _Peak(NamedTuple):
    lags: Lags
    at: Parameters
    priors: list[Prior]
    covariance: Float[np.ndarray, "parameter parameter"]
    evidence: float
    converged: bool


def fit_real_time(
    histories: Histories,
    delay: str,
    organic: bool,
    controlled: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> RealTimeFit:
    """Each impression's effect by the time since the last one, the user's age and their segment.

    Args:
        delay: A family, or "auto" for the likelier of an exponential and a histogram.
        organic: Whether users may convert without an ad.
        controlled: Whether to measure the effect by hold-outs alone, and not by lost auctions.
        progress: Called with the share of the users done, if they are too many for one step.
    """
    h, edges = histories, lag_edges(histories)
    demand = Demand.of(h, organic)._replace(controlled=controlled)
    surface = Surface.of(h)
    # With few conversions, weights that followed the fitted intensity far down would be noise.
    floor = demand.rate * float(np.clip(300 / len(h.buyer), 0.05, 1))
    sample, weight = _sample(h)
    even = np.full(len(edges) - 1, 1 / (len(edges) - 1))
    points = Points.of(sample, edges, weight, max(len(sample.buyer) // 2, _LEAST_PROBES), even)
    terms = list(demand.terms(points))
    slow, bustle = float(np.clip(np.mean(h.until) / 16, 1, h.horizon)), points.bustle()

    def lags_of(family: str, free: bool) -> Lags:
        return Lags.of(family, edges, h.horizon, slow, bustle)._replace(free=free)

    likelihood = Likelihood(points, terms, surface, lags_of("histogram", False), floor)
    known = [term.prior for term in terms]
    family, peak, misfits = _choose_delay(likelihood, known, demand.rate, lags_of, delay)

    lags, arrived = peak.lags, peak.lags.arrived(peak.at.delay)[0].mean(axis=0)
    curve = peak.at.effect[0] + peak.at.effect[1:] if lags.free else np.ones(len(surface.rests))
    wins = likelihood.basis.sum(axis=0)[1:]
    surface = surface._replace(shape=curve / np.average(curve**2, weights=wins) ** 0.5)
    mirrors = list(demand.mirrors(points, surface, arrived))
    likelihood = Likelihood(points, terms + mirrors, surface, lags, floor)
    at = Parameters(
        np.pad(peak.at.demand, (0, likelihood.terms.shape[1] - len(peak.at.demand))),
        peak.at.delay,
        np.pad(peak.at.effect, (0, likelihood.basis.shape[1] - len(peak.at.effect))),
    )
    known = [*peak.priors[: len(terms)], *(term.prior for term in mirrors)]
    peak = _climb(likelihood, lags, at, known + lags.priors() + surface.priors())

    # A cell's information must not rest on its own few conversions, so probes follow the delay.
    chances = even + 3 * np.maximum(np.diff(arrived), 0)
    probes = max(len(h.buyer) // 8, _LEAST_PROBES, _PROBES_PER_CELL * len(surface.cells))

    def sums_of(item: tuple[int, Histories]) -> Sums:
        seed, part = item
        share = probes * part.num_users // h.num_users + 2
        weight = np.ones(part.num_users)
        points = Points.of(part, edges, weight, share, chances / chances.sum(), seed + 1)
        terms = [*demand.terms(points), *demand.mirrors(points, surface, arrived)]
        return Likelihood(points, terms, surface, lags, floor).sums(lags, peak.at)

    del likelihood, points, terms, mirrors
    sums = _add_up(sums_of, h, progress)
    if lags.free:
        peak.priors[len(known)] = lags.priors(LAST_FIRMNESS)[0]
    shrunk, unshrunk = _last_step(sums, peak, surface)

    first = len(peak.at.demand) + len(peak.at.delay)
    offsets = shrunk.part(slice(len(peak.at.demand), first))
    law, law_se = lags.delay(offsets.mean, np.diag(offsets.covariance) ** 0.5)
    return RealTimeFit(
        surface=surface,
        effects=shrunk.part(slice(first, None)),
        unshrunk=unshrunk.part(slice(first, None)),
        family=family,
        delay=law,
        delay_se=law_se,
        edges=edges,
        arrived=lags.arrived(offsets.mean)[0][lags.stage(np.arange(h.horizon))],
        shares=sums.shares,
        log_likelihood=float(sums.height),
        converged=peak.converged,
        assumes_delay=not lags.free,
        misfits=misfits,
    )


def _sample(h: Histories) -> tuple[Histories, Float[np.ndarray, " user"]]:
    """Users to climb on, and their weights. Those who convert say more, so more are kept."""
    buys = np.bincount(h.buyer, minlength=h.num_users) > 0
    of_buyers = min(1, _SAMPLE_CONVERSIONS / len(h.buyer), _SAMPLE_AUCTIONS / h.count[buys].sum())
    of_buyers = max(of_buyers, min(1, 1000 / buys.sum()))
    of_others = min(of_buyers, _SAMPLE_AUCTIONS / max(h.count[~buys].sum(), 1))
    chance = np.where(buys, of_buyers, of_others)
    kept = np.random.default_rng(0).random(h.num_users) < chance
    return h.of(kept), of_buyers / chance[kept]


def _choose_delay(
    likelihood: Likelihood,
    known: list[Prior],
    rate: float,
    lags_of: Callable[[str, bool], Lags],
    asked: str,
) -> tuple[str, _Peak, bool]:
    """The family, its fit, and whether a histogram is far better."""

    def climb(lags: Lags, start: Parameters) -> _Peak:
        start = start._replace(delay=np.zeros(len(priors.precision(lags.priors()))))
        return _climb(likelihood, lags, start, known + lags.priors() + likelihood.surface.priors())

    terms, size = likelihood.terms.shape[1], likelihood.basis.shape[1]
    level = likelihood.surface.typical * (0.1 if terms else 1)
    start = Parameters(rate * np.eye(1, terms)[0], np.zeros(0), level * np.eye(1, size)[0])
    held = climb(lags_of("histogram", False), start)
    free = climb(lags_of("histogram", True), held.at)

    # Without a clear effect the delay would chase the noise, and take the effect with it.
    effect = Normal(held.at.flat(), held.covariance).part(slice(-size, None))
    total, se = effect.total(likelihood.basis.sum(axis=0))
    if abs(total) < _Z_CLEAR * se and free.evidence < held.evidence + _BETTER:
        if asked in ("auto", "histogram"):
            return "histogram", held, False
        return asked, climb(lags_of(asked, False), held.at), False
    if asked == "histogram":
        return asked, free, False
    family = "exponential" if asked == "auto" else asked
    named = climb(lags_of(family, True), free.at)
    if asked == "auto" and free.evidence > named.evidence:
        return "histogram", free, False
    return family, named, free.evidence > named.evidence + _FAR_BETTER


def _climb(likelihood: Likelihood, lags: Lags, at: Parameters, known: list[Prior]) -> _Peak:
    """Fisher scoring on the posterior, while the priors' scales settle."""
    value = likelihood.value(lags, at)
    for turn in range(_STEPS):
        score, information = likelihood.derivatives(at, value)
        here = at.flat()
        if 0 < turn < _STEPS // 2:
            known = _settle(known, information, information @ here + score, 2 if turn < 4 else 1)
        penalty = priors.precision(known)
        covariance = priors.invert(information + penalty)
        step = covariance @ (score - penalty @ here)
        left = step @ (score - penalty @ here) / 2
        if left < _SETTLED:
            break
        # The delay is far from linear in its offsets.
        step /= max(np.abs(at.moved(step).delay - at.delay).max(initial=0) / 1.5, 1)
        for _ in range(12):
            trial, moved = likelihood.value(lags, at.moved(step)), here + step
            if (
                trial.height - moved @ penalty @ moved / 2
                > value.height - here @ penalty @ here / 2
            ):
                at, value = at.moved(step), trial
                break
            step /= 2
        else:  # No step is seen to rise, as when rounding hides a small gain.
            break
    volume = np.linalg.slogdet(penalty)[1] - np.linalg.slogdet(information + penalty)[1]
    evidence = value.height + (volume - at.flat() @ penalty @ at.flat()) / 2
    return _Peak(lags, at, known, covariance, float(evidence), bool(left < _NEAR))


def _settle(
    known: list[Prior], information: np.ndarray, pull: np.ndarray, turns: int
) -> list[Prior]:
    for _ in range(turns):
        covariance = priors.invert(information + priors.precision(known))
        known = priors.relearn(known, Normal(covariance @ pull, covariance))
    return known


def _add_up(
    sums_of: Callable[[tuple[int, Histories]], Sums],
    h: Histories,
    progress: Callable[[float], None],
) -> Sums:
    batches = list(enumerate(h.batches(_BATCH)))
    parts = in_order(sums_of, batches)
    total, shares = next(parts), []
    for done, part in enumerate(parts, 2):
        few, many = sorted([part.scores, total.scores], key=len)
        scores = many + np.pad(few, ((0, len(many) - len(few)), (0, 0)))
        total = Sums(
            total.height + part.height, scores, total.information + part.information, total.shares
        )
        shares.append(part.shares)
        if len(batches) >= 10 and 5 * done // len(batches) > 5 * (done - 1) // len(batches):
            progress(done / len(batches))
    return total._replace(shares=np.concatenate([total.shares, *shares]))


def _last_step(sums: Sums, peak: _Peak, surface: Surface) -> tuple[Normal, Normal]:
    """The posterior with the cells shrunk, and with them free. Both allow for users who differ."""
    cells, information = len(surface.cells), sums.information
    pull = information @ peak.at.flat() + sums.scores.sum(axis=0)
    known = _settle(peak.priors, information, pull, 4)
    penalty = priors.precision(known)
    inverse, spread = priors.invert(information + penalty), sums.scores - sums.scores.mean(axis=0)
    noise = spread.T @ spread * len(spread) / max(len(spread) - 1, 1)
    # Fitted terms use up some of the users' spread, and with few conversions most of it.
    noise += information * min((inverse * information).sum() / len(sums.shares), 1)
    shrunk = Normal(inverse @ pull, inverse @ (noise + penalty) @ inverse)

    # A cell's own conversions are too few to show its noise, so it has the model's, scaled.
    loose = priors.precision([*known[:-1], priors.independent(30 * surface.typical, cells)])
    # So few points fall after a rare cell's wins that they may miss its information altogether.
    own, wins = np.diag(information)[-cells:], surface.cell_wins
    least = wins * own.sum() / wins.sum() / (1 + wins * surface.typical / 10)
    loose[-cells:, -cells:] += np.diag(np.maximum(least - own, 0))
    free = priors.invert(information + loose)
    ratio = np.trace(noise[-cells:, -cells:]) / max(np.trace(information[-cells:, -cells:]), 1e-300)
    return shrunk, Normal(free @ pull, free * max(ratio, 1))
