"""Approximate the quantities that the model returns beside its log-density, at every draw.

Each is predicted by itself in each mode, so that a rough one spoils no other.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lajax.results.diagnostics import periods_of, unwrapped
from lajax.results.thresholds import MAX_DERIVED_ERROR
from lajax.sampler.learning.components import Components
from lajax.surrogate.component import owners
from lajax.surrogate.piecewise import Prediction, predict

HARMLESS_SHARE = 0.005
"""This share of the draws may be on the wrong side of a jump, however rare the event beyond it,
or of the edge of a region of NaN. It is about the Monte Carlo error of a probability."""
MAX_UNSEEN = 0.02
"""A 0/1 quantity is not vouched for if this share of the draws lies beyond every evaluation, along
some input: the event might be just there. Less would name flags that are truly constant."""


def approximate(
    components: Components, draws: Float[np.ndarray, "chain draw full"], held_out: np.ndarray
) -> "Derived":
    """`held_out` are the rows of the pooled draws at which the model has been called."""
    posterior, pooled = components.members[0].state.posterior, draws.reshape(-1, draws.shape[-1])
    evaluator, inputs_of = posterior.evaluator, posterior.density.inputs_rows
    if not (quantities := evaluator.derived):
        return Derived({}, {})
    # A quantity is smooth round a periodic input's circle, so that is cut where the draws are few.
    periods = periods_of(posterior.input_coordinates.box)
    inputs = unwrapped(inputs_of(np.r_[pooled, evaluator.positions]), periods)
    return at_draws(
        quantities,
        inputs[len(pooled) :],
        posterior.describe(evaluator.positions, evaluator.values).logdensities,
        inputs[: len(pooled)].reshape(*draws.shape[:2], -1),
        owners(components.basins, pooled),
        held_out,
        num_reused=len(evaluator.positions) - evaluator.num_evaluations,
    )


class Derived(NamedTuple):
    draws: dict[str, np.ndarray]
    errors: dict[str, float]
    """The root mean square over the draws, in standard deviations, for the worst entry. NaN if
    it is unknown."""
    constant: tuple[str, ...] = ()
    """The quantities that had one value at every evaluation. A rare other may have been missed."""

    @property
    def poor(self) -> dict[str, float]:
        return {
            name: error for name, error in self.errors.items() if not error <= MAX_DERIVED_ERROR
        }


def at_draws(
    quantities: dict[str, Float[np.ndarray, "n ..."]],
    inputs: Float[np.ndarray, "n d"],
    logdensities: Float[np.ndarray, " n"],
    draws: Float[np.ndarray, "chain draw d"],
    modes: Int[np.ndarray, " pooled"],
    held_out: Int[np.ndarray, " k"],
    num_reused: int = 0,
) -> Derived:
    """The `quantities`, which the model returned at `inputs`, at the `draws` of its inputs.

    Inputs are in the user's units. `modes` numbers the mode of each of the pooled draws, and
    `held_out` are those of them at which the model was called. The first `num_reused` evaluations
    come from earlier runs, whose model may not have returned a quantity.
    """
    pooled = draws.reshape(-1, draws.shape[-1])
    tested = set(map(bytes, pooled[held_out]))
    is_held_out = np.array([bytes(row) in tested for row in inputs], bool)
    found, errors, constant = {}, {}, []
    for name, values in quantities.items():
        flat = values.reshape(len(values), -1)
        rows = np.isfinite(logdensities) & ~_is_missing(flat, num_reused)
        predicted, parts = np.empty((len(pooled), flat.shape[1])), []
        for mode in np.unique(modes):
            part = predict(inputs[rows], flat[rows], is_held_out[rows], pooled[modes == mode])
            predicted[modes == mode] = part.values
            parts.append(np.mean(modes == mode) * np.array(part[1:]))
        found[name] = predicted.reshape(*draws.shape[:2], *values.shape[1:])
        errors[name] = _error(Prediction(predicted, *np.sum(parts, axis=0)))
        if rows.any() and np.all(flat[rows] == flat[rows][0]):
            constant.append(name)
            if np.isin(flat[rows], [0, 1]).all():
                warnings.warn(
                    f"The derived quantity {name!r} was the same at all {rows.sum()} evaluations, "
                    "so every draw has that value. If it marks an event, one with a probability "
                    f"of up to about {min(3 / rows.sum(), 1):.1%} may have been missed.",
                    stacklevel=2,
                )
        if np.isnan(flat[rows]).all():
            errors[name] = np.nan
        elif np.isin(flat[rows], [0, 1]).all():
            beyond = pooled < inputs[rows].min(axis=0), pooled > inputs[rows].max(axis=0)
            unseen = np.mean(beyond, axis=1).max() / MAX_UNSEEN
            errors[name] = max(errors[name], MAX_DERIVED_ERROR * float(unseen) ** 0.5)
    return Derived(found, errors, tuple(constant))


def _is_missing(values: Float[np.ndarray, "n entry"], num_reused: int) -> Bool[np.ndarray, " n"]:
    """Which rows are NaN because they are older than the quantity, not because it is undefined."""
    is_leading = np.logical_and.accumulate(np.isnan(values).all(axis=1))
    return is_leading & (np.arange(len(values)) < num_reused)


def _error(found: Prediction) -> float:
    finite = np.ma.masked_invalid(found.values)
    variance = finite.var(axis=0).filled(0) + (1e-9 * abs(finite).max(axis=0).filled(0)) ** 2
    defined = np.maximum(finite.count(axis=0) / len(finite), HARMLESS_SHARE)
    allowed = MAX_DERIVED_ERROR**2 / HARMLESS_SHARE
    with np.errstate(over="ignore"):
        smooth, jumps = np.array(found[1:3]) / defined / (variance + 1e-300)
    squares = smooth + np.minimum(jumps, allowed * found.misplaced) + allowed * found.misdefined
    return float(np.sqrt(squares.max()))
