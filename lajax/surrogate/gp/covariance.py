"""The prior covariance of the trend between whitened points: of its features, and of its drift.

    Σⱼ aⱼ² φⱼ(z) φⱼ(c)  +  k(z, c)
    k(z, c) = (v₀ + v₁ s + v₂ s²) · e(z) e(c) / (1 + ‖(z - c) M‖²)²,    s = z·c / d

where e(z) ≈ exp(z · tilt) lets the function be wilder on one side than on the other. Everything
here takes NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

KNOTS = np.array([-4.0, -2.5, -1.2, 0.0, 1.2, 2.5, 4.0])
"""Where a curve along one parameter may bend, in standard deviations."""
MAX_LOG_ENVELOPE = 5.0
"""The function may be e to this times wilder on one side than in the middle, and no more."""


class Covariance(NamedTuple):
    """The covariance of a quadratic whose coefficients drift from place to place.

    That is the shape of most log-likelihoods: nearly quadratic in some parameters, with a
    curvature that depends on others, such as a noise level.
    """

    variances: Float[Any, " 3"]
    """Of the constant, linear and quadratic coefficients."""
    metric: Float[Any, "d d"]
    """Maps points to where the coefficients drift over unit distance."""
    tilt: Float[Any, " d"]
    """The direction in which the function grows wilder: a cliff on one side, flat on the other."""

    def __call__(self, a: Float[Any, "a d"], b: Float[Any, "b d"]) -> Float[Any, "a b"]:
        matrix = self.undamped(a, b, b @ self.metric)
        matrix *= self.envelope(a)[:, None]
        matrix *= self.envelope(b)
        return matrix

    def undamped(
        self, a: Float[Any, "a d"], b: Float[Any, "b d"], stretched: Any
    ) -> Float[Any, "a b"]:
        """Without the envelopes. `stretched` is ``b @ metric``."""
        # In place, since on the host allocating these matrices costs more than filling them.
        matrix = self.polynomial(a / a.shape[1] @ b.T)
        separation = squared_distances(a @ self.metric, stretched, plus=1.0)
        separation *= separation
        matrix /= separation
        return matrix

    def diagonal(self, a: Float[Any, "a d"]) -> Float[Any, " a"]:
        return self.polynomial((a**2).mean(axis=1)) * self.envelope(a) ** 2

    def polynomial(self, overlap: Any) -> Any:
        value = overlap * self.variances[2]
        value += self.variances[1]
        value *= overlap
        value += self.variances[0]
        return value

    def separation(self, a: Float[Any, "a d"], b: Float[Any, "b d"]) -> Float[Any, "a b"]:
        return squared_distances(a @ self.metric, b @ self.metric, plus=1.0)

    def envelope(self, a: Float[Any, "a d"]) -> Float[Any, " a"]:
        xp = a.__array_namespace__()
        return xp.exp(MAX_LOG_ENVELOPE * xp.tanh(a @ self.tilt / MAX_LOG_ENVELOPE))

    def saturation(self, a: Float[Any, "a d"]) -> Float[Any, " a"]:
        """The gradient of log e is this times the tilt."""
        return 1 - a.__array_namespace__().tanh(a @ self.tilt / MAX_LOG_ENVELOPE) ** 2


def features(points: Float[Any, "a d"], axes: Float[Any, "d d"]) -> Float[Any, "a features"]:
    """A full quadratic, and a curve along each parameter, in the order of `feature_groups`.

    With no `axes`, as for many parameters, they are only the constant and the linear terms.
    """
    xp = points.__array_namespace__()
    count, dim = points.shape
    if axes.shape[1] == 0:
        return xp.concat([xp.ones((count, 1)), points], axis=1)
    rows, columns = np.triu_indices(dim, 1)
    squares = points**2
    curves = xp.sqrt(1 + ((points @ axes)[:, :, None] - KNOTS) ** 2) - np.sqrt(1 + KNOTS**2)
    return xp.concat(
        [
            xp.ones((count, 1)),
            points,
            squares.sum(axis=1, keepdims=True),
            squares,
            points[:, rows] * points[:, columns],
            curves.reshape(count, dim * len(KNOTS)),
        ],
        axis=1,
    )


def feature_groups(dim: int) -> np.ndarray:
    """Number the features by kind: constant, linear, radial, square, cross, then each curve."""
    sizes = [1, dim, 1, dim, dim * (dim - 1) // 2, *[len(KNOTS)] * dim]
    return np.repeat(np.arange(len(sizes)), sizes)


def squared_distances(
    a: Float[Any, "a d"], b: Float[Any, "b d"], plus: float = 0.0
) -> Float[Any, "a b"]:
    """By a matrix product, so rounding can leave a zero distance slightly negative."""
    xp = a.__array_namespace__()
    if xp is not np:  # Compiled code fuses this, where joining the arrays would copy them.
        return (a**2).sum(axis=1)[:, None] + plus + (b**2).sum(axis=1) - 2 * a @ b.T
    a_norms, b_norms = (a**2).sum(axis=1, keepdims=True), (b**2).sum(axis=1, keepdims=True)
    left = xp.concat([-2 * a, a_norms + plus, xp.ones_like(a_norms)], axis=1)
    return left @ xp.concat([b, xp.ones_like(b_norms), b_norms], axis=1).T
