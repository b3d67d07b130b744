"""Outputs that span decades are modelled as w = s asinh(y / s): y itself below s, and its log
above.

Each output's s is the one under which its values look most Gaussian, as in a Box-Cox
transformation.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

LEAST_GAIN = 1.0
"""In log-likelihood for each value, that a warp must bring. Lower follows the values' accidents."""
MAX_EXPONENT = 700.0
"""Keeps the sinh within float64."""


class Warp(NamedTuple):
    """Takes NumPy or JAX arrays, with the flat outputs along the last axis."""

    scales: Float[Any, " outputs"]
    """Each output's s, or zero if it is left as it is. The factor s is left out of w."""

    @classmethod
    def fit(cls, values: Float[np.ndarray, "n ..."]) -> "Warp":
        values = values.reshape(len(values), -1)
        sizes = np.abs(values)
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        options = [cls(np.zeros(values.shape[1]))]
        for scales in least, np.median(sizes, axis=0):
            options.append(cls(np.where(scales < np.inf, np.maximum(scales, 1e-150), 0)))
        with np.errstate(all="ignore"):
            scores = np.array(
                [
                    np.log(w.slope(values)).mean(axis=0) - np.log(w(values).std(axis=0))
                    for w in options
                ]
            )
        scores[0] += LEAST_GAIN
        best = np.nan_to_num(scores, nan=-np.inf).argmax(axis=0)
        return cls(np.choose(best, [option.scales for option in options]))

    @classmethod
    def logarithmic(cls, values: Float[np.ndarray, "n ..."]) -> "Warp":
        """Of each output that keeps one sign, whatever its spread."""
        values = values.reshape(len(values), -1)
        is_signed = (values > 0).all(axis=0) | (values < 0).all(axis=0)
        return cls(is_signed * np.maximum(np.abs(values).min(axis=0), 1e-150))

    def __call__(self, outputs: Float[Any, "... outputs"]) -> Float[Any, "... outputs"]:
        xp, is_plain = outputs.__array_namespace__(), self.scales == 0
        if xp is np and is_plain.all():
            return outputs
        ratios = xp.clip(outputs, -1e150, 1e150) / xp.where(is_plain, 1, self.scales)
        return xp.where(is_plain, outputs, xp.asinh(ratios))

    def undo(self, warped: Float[Any, "... outputs"]) -> Float[Any, "... outputs"]:
        xp, is_plain = warped.__array_namespace__(), self.scales == 0
        if xp is np and is_plain.all():
            return warped
        with np.errstate(over="ignore"):
            grown = self.scales * xp.sinh(xp.clip(warped, -MAX_EXPONENT, MAX_EXPONENT))
        return xp.where(is_plain, warped, grown)

    def slope(self, outputs: Float[np.ndarray, "... outputs"]) -> Float[np.ndarray, "... outputs"]:
        """dw/dy."""
        return 1 / np.where(self.scales == 0, 1, np.hypot(outputs, self.scales))
