"""Built-in models, made from their definitions."""

import re

import numpy as np

from ib_jax._core import checks
from ib_jax.auctions import FirstPrice
from ib_jax.audience import Audience
from ib_jax.delays import Exponential
from ib_jax.markets import Lognormal, Uniform
from ib_jax.model import Model

NAMES = (
    "tiny",
    *("fatigue-10", "fatigue-50", "rough-10", "rough-50", "first-price-10", "organic-10"),
    *("segments-10", "features-10"),
)
PATTERN = re.compile(r"tiny|(fatigue|rough|first-price|organic|segments|features)-([1-9]\d{0,3})")


def example_model(name: str) -> Model:
    """A built-in model: `tiny`, or a family and any horizon, as in `fatigue-50`.

    The families are `fatigue`, `rough`, `first-price`, `organic`, and with an audience, `segments`
    and `features`.
    """
    match = PATTERN.fullmatch(str(name))
    if match is None:
        checks.choice("name", name, NAMES)
    if match is None or name == "tiny":
        return Model([[0.5], [0.2, 0.6]], Uniform())
    family, horizon = match[1], int(match[2])
    h = np.arange(1, horizon + 1)
    if family == "rough":
        # The legacy generator, because NumPy promises never to change its stream.
        beta = np.random.RandomState(0).uniform(0.05, 0.7, (horizon, horizon))
    else:
        recovery = np.where(np.eye(horizon), 1, 1 - 0.8 * np.exp(-(h - 1) / 3))
        beta = (0.5 + 0.1 * np.cos(h / 4))[:, None] * recovery
    model = Model(
        beta.round(6),
        Lognormal((0.25 + 0.05 * np.sin(h / 3)).round(6), 0.6),
        Exponential((1.25 + 0.75 * np.sin(h)).round(6)),
    )
    if family == "first-price":
        return model.replace(auction=FirstPrice(reserve=0.1))
    if family == "organic":
        return model.replace(organic_rate=0.1, observed_until=horizon + 5)
    if family in ("segments", "features"):
        return _with_audience(model, family)
    return model


def _with_audience(model: Model, family: str) -> Model:
    beta, horizon = np.asarray(model.beta, np.float64), model.horizon
    if family == "segments":
        audience = Audience(np.eye(3), [0.5, 0.3, 0.2], [-0.1, 0, 0.2])
        tables = [0.5 * beta, beta, 1.6 * beta]
    else:
        traits = np.random.RandomState(0).uniform(size=(200, 2)).round(3)
        audience = Audience(np.c_[np.ones(200), traits], price_slope=[-0.1, 0.4, -0.2])
        fading = np.linspace(0.4, 0.1, horizon)[:, None] * np.ones(horizon)
        tables = [0.2 * beta, 1.1 * beta, fading]
    return model.replace(beta=np.round(tables, 6), audience=audience)
