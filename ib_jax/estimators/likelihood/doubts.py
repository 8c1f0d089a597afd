"""What a plain call of `fit` warns of."""

import warnings

import jax
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.schedule import Blocks, add_up
from ib_jax._core.xla import light_jit
from ib_jax.delays import Histogram
from ib_jax.estimators.estimate import FitWarning
from ib_jax.estimators.likelihood import rounds
from ib_jax.estimators.likelihood.data import Part
from ib_jax.estimators.likelihood.diagnostics import CRITICAL, Diagnostics, Test, diagnose
from ib_jax.estimators.likelihood.solution import Found, Sample
from ib_jax.estimators.likelihood.total import Total

_WITHIN_BINS = 0.1  # A histogram may misplace this share of the lags, which hardly moves beta.


def warn(sample: Sample, found: Found, organic: bool | str, can_choose: bool) -> None:
    """One warning, with every doubt."""
    estimate, doubts = jax.tree.map(np.asarray, found.estimate), []
    if not estimate.converged:
        doubts.append(
            f"fit did not converge on {float(sample.data.conversions):,.0f} conversions, so its "
            "estimates are provisional. Try a delay family with fewer parameters."
        )
    p_value, binned = float(estimate.delay_p_value), isinstance(estimate.delay, Histogram)
    if found.delay_test.rejects(_WITHIN_BINS) if binned else found.delay_test.rejects():
        remedy = 'delay="auto" or "histogram"' if can_choose and not binned else "finer bins"
        doubts.append(
            f"The {type(estimate.delay).__name__} delay does not fit these conversions "
            f"(p = {p_value:.1g}), so beta may be biased. Try {remedy}"
            + ("." if organic else ", or organic=True.")
        )
    if estimate.effect < -CRITICAL * estimate.effect_se:
        doubts.append(
            f"The ads seem to prevent conversions ({estimate.effect:.3g} an episode), which beta "
            "cannot show, since it is never negative. fit_holdout gives effects of either sign."
        )
    if organic == "flexible" and not sample.summary.has_controls:
        doubts.append(
            "Next to no auction was lost, so these episodes cannot separate the ads from being "
            "online, and the effect may be overstated."
        )
    is_constant = organic != "flexible" and estimate.identified.any()
    if is_constant and found.total is not None and _rejects_constant(sample, found.total):
        doubts.append(
            "Organic demand is not constant: it varies with time, between users or after "
            'auctions, and the ads may be credited with that. Pass organic="flexible".'
        )
    if doubts:
        warnings.warn(" ".join(doubts), FitWarning, stacklevel=3)


def _rejects_constant(sample: Sample, total: Total) -> bool:
    """A score test of the fixed terms of flexible demand, on the sample for the information."""
    blocks, search = sample.blocks, total.best.search
    totals, at = sample.summary.totals, search.coefficients
    design = rounds.design_for(blocks, bool(sample.summary.features), True, totals.win_rate)
    design = rounds.with_probes(design, blocks)
    size, fitted = design.sizes(*sample.summary.features or (None,))[1], len(at.fixed)
    at = at._replace(fixed=checks.to_device(np.pad(at.fixed, (0, size - fitted))))
    parts = Blocks.of(Part(blocks.stored), blocks.mesh).replace(stride=search.information_stride)
    checked = add_up(diagnose, parts, design, at, total.floor, at)
    return _test_demand(checked, at.fixed[:fitted], at.fixed, total.inflation).rejects()


@light_jit
def _test_demand(checked: Diagnostics, fitted: Array, fixed: Array, inflation: Array) -> Test:
    """The columns that test the delay are left free, so that its misfit is not blamed on demand."""
    column = np.arange(len(checked.observed))
    return checked.test((column >= len(fitted)) & (column < len(fixed)), inflation)
