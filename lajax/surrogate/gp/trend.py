"""The global part of `sample`'s surrogate, to whose residuals local polynomials are fitted.

At a whitened point z, with evaluations at the centres cᵢ,

    trend(z) = features(z) · β + Σᵢ wᵢ k(z, cᵢ) + Σᵢ uᵢ · ∇k(z, cᵢ)

where the last term, in which k is differentiated by cᵢ, is there if the model gave gradients.

Everything here takes NumPy or JAX arrays: warm-up evaluates the trend on the host, where its size
can change without compiling, and the chains evaluate the same code under `jax.jit`.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from lajax.surrogate.gp.covariance import Covariance, features, squared_distances

TRUSTED_DISTANCE = 1.5
"""Added to √d, the usual gap between points. Further trusts longer extrapolations."""
REACH_WITH_SLOPES = 4 / 3
"""With gradients the trend is right to one order more, and is trusted this many times as far."""
BULK_RADIUS = 2.0
"""Times √d. Beyond it, the trusted distance grows with the radius. Lower covers a heavy tail with
fewer points, and trusts the trend sooner."""
PENALTY_STEEPNESS = 10.0
"""Steeper leaves less mass to guesswork, and gives a sharper rim for chains to run into."""
NEARLY_NEAREST = 1.0
"""How many standard deviations further than the nearest centre another may lie, and still count."""


class Trend(NamedTuple):
    """The mean of a Gaussian process, as a function of whitened points."""

    axes: Float[Any, "d d"]
    """Maps a whitened point to the user's own parameters, standardised."""
    coefficients: Float[Any, "features outputs"]
    covariance: Covariance
    centers: Float[Any, "n d"]
    stretched: Float[Any, "n d"]
    """The centres times the covariance's metric."""
    weights: Float[Any, "n outputs"]
    """Times the envelope at each centre."""
    ceiling: Float[Any, "*n"]
    """Keeps a wild extrapolation from outweighing what was really seen. With one for each centre,
    those of the nearest centres hold."""
    support: Float[Any, "m d"]
    """The centres that have any density to speak of. Next to a deep one, mass would be a
    phantom."""
    slopes: Float[Any, "n outputs d+1"] | None = None
    """The weights uᵢ of the gradients, if there were any, each followed by uᵢ·M Mᵀcᵢ. Times the
    envelope at each centre."""

    def __call__(self, points: Float[Any, "a d"]) -> Float[Any, "a outputs"]:
        smooth = features(points, self.axes) @ self.coefficients
        if self.slopes is None:
            drift = self.covariance.undamped(points, self.centers, self.stretched) @ self.weights
        else:
            drift = self._drift_with(self.slopes, points)
        drift *= self.covariance.envelope(points)[:, None]
        return points.__array_namespace__().minimum(smooth + drift, self.ceiling_at(points))

    def ceiling_at(self, points: Float[Any, "a d"]) -> Float[Any, "#a 1"]:
        if self.ceiling.ndim == 0:
            return self.ceiling
        return (self.ceiling - remoteness(points, self.centers)).max(axis=1, keepdims=True)

    def _drift_with(self, slopes: Any, points: Float[Any, "a d"]) -> Float[Any, "a outputs"]:
        """Without the envelope at `points`. See `derivatives` for κ_s and κ_q."""
        xp, covariance, (count, dim) = points.__array_namespace__(), self.covariance, points.shape
        overlap, stretched = points / dim @ self.centers.T, points @ covariance.metric
        nearness = 1 / squared_distances(stretched, self.stretched, plus=1.0)
        decay = nearness * nearness
        k = covariance.polynomial(overlap) * decay
        k_s = (2 * covariance.variances[2] * overlap + covariance.variances[1]) * decay
        sums = xp.concat([k_s, k * nearness]) @ slopes.reshape(len(slopes), -1)
        along = xp.concat([points / dim, xp.zeros((count, 1))], axis=1)
        across = 4 * xp.concat([stretched @ covariance.metric.T, -xp.ones((count, 1))], axis=1)
        sums = sums.reshape(2, count, *slopes.shape[1:])
        return k @ self.weights + xp.einsum("pakd,pad->ak", sums, xp.stack([along, across]))

    def distance(self, points: Float[Any, "a d"]) -> Float[Any, " a"]:
        """To the nearest point of the support."""
        xp = points.__array_namespace__()
        squares = xp.abs(squared_distances(points, self.support).min(axis=1))
        return xp.sqrt(squares + 1e-30)

    @property
    def reach(self) -> float:
        """A distance is divided by this for `extrapolation_penalty`."""
        return 1.0 if self.slopes is None else REACH_WITH_SLOPES


def remoteness(points: Float[Any, "a d"], centers: Float[Any, "n d"]) -> Float[Any, "a n"]:
    """Zero for the centres that are nearly the nearest to a point, and steeply more for others."""
    xp = points.__array_namespace__()
    distances = xp.sqrt(xp.abs(squared_distances(points, centers)) + 1e-30)
    further = distances - distances.min(axis=1, keepdims=True) - NEARLY_NEAREST
    return PENALTY_STEEPNESS * xp.maximum(further, 0) ** 2


def extrapolation_penalty(distance: Any, points: Float[Any, "... d"], leeway: Any = 0.0) -> Any:
    """The log-density given up at `points` for lying `distance` from the trend's support.

    It keeps the mass near the evaluations whatever the trend does, and recedes as points are added.
    A tail that reaches far out changes slowly, so longer distances are trusted there.
    """
    radius = points.__array_namespace__().sqrt((points**2).sum(axis=-1) + 1e-30)
    return penalty_beyond(radius - distance, distance, points.shape[-1], leeway)


def penalty_beyond(reached: Any, distance: Any, dim: int, leeway: Any) -> Any:
    """The penalty at `distance` from an evaluation that has `reached` that far from the centre."""
    xp, root = distance.__array_namespace__(), dim**0.5
    beyond = distance / xp.maximum(reached / (BULK_RADIUS * root), 1) - leeway
    return PENALTY_STEEPNESS * xp.maximum(beyond - (TRUSTED_DISTANCE + root), 0) ** 2
