"""Normal priors on blocks of coefficients, some with a scale that the data choose."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class Prior(NamedTuple):
    """Coefficients about 0, with precision `shape / scale**2`."""

    shape: Float[np.ndarray, "term term"]
    scale: float = 1.0
    usual: float | None = None  # If the scale is learnt: a guess, worth one coefficient.


class Normal(NamedTuple):
    mean: Float[np.ndarray, " term"]
    covariance: Float[np.ndarray, "term term"]

    def total(self, weights: Float[np.ndarray, " term"]) -> tuple[float, float]:
        """A weighted sum of the terms, and its standard error."""
        return float(weights @ self.mean), max(float(weights @ self.covariance @ weights), 0) ** 0.5

    def part(self, terms: slice) -> "Normal":
        return Normal(self.mean[terms], self.covariance[terms, terms])


def independent(sd: Any, count: int | None = None) -> Prior:
    return Prior(np.diag(np.broadcast_to(1 / np.square(sd), count or np.size(sd))))


def alike(count: int, usual: float) -> Prior:
    """Coefficients that shrink together, as far as their spread allows."""
    return Prior(np.eye(count), usual, usual)


def curve(places: Float[np.ndarray, " knot"], usual: float, own: Any = 1e-3) -> Prior:
    """A smooth curve (Matern 3/2, of length 1), from which each knot strays by `own`."""
    distance = 3**0.5 * np.abs(places[:, None] - places)
    covariance = (1 + distance) * np.exp(-distance) + np.square(own) * np.eye(len(places))
    return Prior(np.linalg.inv(covariance), usual, usual)


def spans(priors: Sequence[Prior]) -> list[slice]:
    ends = np.cumsum([len(prior.shape) for prior in priors]).tolist()
    return [slice(end - len(prior.shape), end) for prior, end in zip(priors, ends, strict=True)]


def precision(priors: Sequence[Prior]) -> Float[np.ndarray, "term term"]:
    matrix = np.zeros((sum(len(prior.shape) for prior in priors),) * 2)
    for prior, span in zip(priors, spans(priors), strict=True):
        matrix[span, span] = prior.shape / prior.scale**2
    return matrix


def relearn(priors: Sequence[Prior], posterior: Normal) -> list[Prior]:
    """MacKay's step towards the scales of greatest marginal likelihood."""

    def rescale(prior: Prior, span: slice) -> Prior:
        if prior.usual is None:
            return prior
        mean, covariance = posterior.part(span)
        measured = len(mean) - (covariance * prior.shape).sum() / prior.scale**2
        variance = (mean @ prior.shape @ mean + prior.usual**2) / (max(measured, 0) + 1)
        return prior._replace(scale=float(variance) ** 0.5)

    return list(map(rescale, priors, spans(priors)))


def invert(matrix: Float[np.ndarray, "term term"]) -> Float[np.ndarray, "term term"]:
    """The inverse of a positive definite matrix whose terms differ widely in scale."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale + 1e-11 * np.eye(len(matrix))) * scale
