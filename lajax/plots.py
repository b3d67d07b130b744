"""Plots of what the surrogate cost and how good it was. For traces and densities, use ArviZ.

Each function returns the matplotlib axes it drew on.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lajax.extras import require
from lajax.kernel.state import LAInfo
from lajax.models.outputs import failed_rows
from lajax.results.analysis.fit import BAND
from lajax.results.result import Result, flat_draws, layout_of, pooled_draws
from lajax.target.dataset import DataSet
from lajax.target.structure import has_labels
from lajax.target.tables import parts_of

__all__ = ["calls", "error_indicator", "evaluations", "held_out", "predictions"]

# Limits on what is drawn. More shows more, and gets slower and harder to read.
MAX_PARAMETERS = 5
MAX_POINTS = 2000
NUM_PREDICTIONS = 500
# How far the view reaches past the draws, as a share of their range. More shows more of the search
# for the mode, and less of the posterior.
MARGIN = 0.5

DRAWS_COLOUR, MODEL_COLOUR, FAILURE_COLOUR = "#9ecae1", "#d95f02", "black"
FIGURE_SIZE = (5.5, 3.6)


def evaluations(result: Result, parameters: Sequence[str] | None = None) -> np.ndarray:
    """Where the model was evaluated, over the posterior draws, for each pair of parameters.

    `parameters` are names from `Result.summary`; ``"w"`` stands for all of ``w[0]``, ``w[1]``, ….
    By default, the first five. Evaluations far from the posterior are counted, but not shown.
    """
    _check_result(result)
    names, draws = flat_draws(result)
    chosen = _choose(names, parameters)
    names, draws = [names[i] for i in chosen], draws.reshape(-1, draws.shape[-1])[:, chosen]
    positions, values = result.evaluations
    points = layout_of(result).flatten(positions, "evaluations", batch_axes=1)[:, chosen]
    structure = result.evaluations.structure
    has_failed = failed_rows(values if structure is None else structure.reduce(values))
    reach = MARGIN * np.ptp(draws, axis=0)
    is_near = ((draws.min(0) - reach <= points) & (points <= draws.max(0) + reach)).all(axis=1)

    side = max(1, len(names) - 1)
    size = FIGURE_SIZE if side == 1 else (1.5 + 1.8 * side,) * 2
    figure, axes = _pyplot().subplots(
        side, side, figsize=size, squeeze=False, sharex="col", sharey="row", layout="constrained"
    )
    groups = points[is_near & ~has_failed], points[is_near & has_failed]
    if len(names) == 1:
        _draw_rug(axes[0, 0], names[0], draws, *groups)
    else:
        _draw_pairs(axes, names, draws[_spaced(len(draws))], *groups)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=3, frameon=False, markerscale=1.5
    )
    far = f" ({(~is_near).sum():,} out of view)" if not is_near.all() else ""
    figure.suptitle(f"{len(points):,} model evaluations{far}")
    return axes


def calls(result: Result | LAInfo, ax: Any = None) -> Any:
    """Model calls against the steps of all chains, beside the one a step of exact MCMC.

    It takes a `Result`, or the infos from an unthinned `lajax.run`; those leave out `init`'s calls.
    """
    if isinstance(result, LAInfo):
        is_refined = np.atleast_2d(result.is_refined)
        steps = len(is_refined) * np.arange(1, is_refined.shape[1] + 1)
        counts, label = is_refined.sum(axis=0).cumsum(), "lajax, after the initial design"
    else:
        _check_result(result)
        steps = result.sample_stats["num_steps"].sum(axis=0)
        counts = result.sample_stats["num_evaluations"].max(axis=0)
        steps, counts = np.append(steps, steps[-1]), np.append(counts, result.num_evaluations)
        label = "lajax, with warm-up and the last check"
    ax = _axes(ax)
    ax.plot([1, steps[-1]], [1, steps[-1]], "--", color="grey", label="one call a step")
    ax.plot(steps, counts, color=MODEL_COLOUR, drawstyle="steps-post", label=label)
    ax.set(xscale="log", yscale="log", xlabel="steps, all chains", ylabel="model calls")
    ax.set_title(f"{counts[-1]:,} calls in {steps[-1]:,} steps")
    ax.legend(frameon=False)
    return ax


def error_indicator(result: Result | LAInfo, ax: Any = None, *, chain: int = 0) -> Any:
    """One chain's error indicator against its threshold. Above the line, it asks to refine.

    It takes a `Result`, or the infos from `lajax.run`.
    """
    if isinstance(result, LAInfo):
        indicator, threshold = np.atleast_2d(result.error_indicator, result.threshold)
        steps = np.broadcast_to(np.arange(1, indicator.shape[1] + 1), indicator.shape)
    else:
        _check_result(result)
        stats = result.sample_stats
        indicator, threshold = stats["error_indicator"], stats["threshold"]
        steps = stats["num_steps"]
    if chain not in range(len(steps)):
        raise ValueError(f"chain must be from 0 to {len(steps) - 1}; got {chain!r}.")
    steps, indicator, threshold = steps[chain], indicator[chain], threshold[chain]
    # The threshold varies with the position, so as two series over the steps they would overlap.
    is_drawn = np.isfinite(threshold) & np.isfinite(indicator)
    shown = np.flatnonzero(is_drawn)[_spaced(is_drawn.sum())]
    is_over = is_drawn & (indicator > threshold)
    ax = _axes(ax)
    dots = ax.scatter(threshold[shown], indicator[shown], s=6, c=steps[shown], linewidths=0)
    ax.plot(threshold[is_over], indicator[is_over], "+", ms=5, color=MODEL_COLOUR)
    ax.set(xscale="log", yscale="log", xlabel="threshold", ylabel="error indicator")
    edges = ax.get_ylim()
    ax.plot(edges, edges, "--", color="grey", scaley=False)
    ax.figure.colorbar(dots, ax=ax, label=f"step of chain {chain}")
    ax.set_title(f"Above the threshold at {is_over.sum():,} of {len(steps):,} draws")
    return ax


def held_out(result: Result, ax: Any = None) -> Any:
    """The surrogate's log-density against the model's, at draws it had not been fitted to."""
    _check_result(result)
    check = result.diagnostics
    if len(check.actual) == 0:
        raise ValueError("This run has no held-out draws to plot. result.summary() says why.")
    is_finite = np.isfinite(check.actual)
    # A log-density's constant means nothing, and can be large enough to hide the rest.
    top = check.predicted.max()
    predicted, actual = check.predicted - top, check.actual - top
    ax = _axes(ax)
    ax.axline((0, 0), slope=1, linestyle="--", color="grey", label="exact")
    ax.plot(predicted[is_finite], actual[is_finite], "o", ms=4, color=MODEL_COLOUR, label="draws")
    if not is_finite.all():
        _draw_ticks(ax, predicted[~is_finite], "x", FAILURE_COLOUR, "zero density")
    ax.set(xlabel="predicted log-density, from the highest", ylabel="the model's log-density")
    error = f": error {check.error_spread:.2g}" if np.isfinite(check.error_spread) else ""
    ax.set_title(f"{len(actual):,} held-out draws{error}")
    ax.legend(frameon=False)
    return ax


def predictions(result: Result, data: Any = None, ax: Any = None, *, x: Any = None) -> Any:
    """A ForwardModel's outputs over the posterior, as a median and a 90% band, against `data`.

    The band is that of the outputs themselves, without the noise of a measurement. It costs no
    model calls. `x` places the outputs along the first axis; further axes become further curves.
    Without `data`, it shows those of the run's `Observations`, at their labels.
    """
    _check_result(result)
    if data is None and result.goodness_of_fit is not None:
        pairs = zip(result._observed, result.goodness_of_fit.fits, strict=True)
        sets = [_observed_curves(observed.data, fit.outputs) for observed, fit in pairs]
    else:
        sets = [_output_curves(result, data)]
    if x is not None and any(np.shape(x) != each.x.shape for each in sets):
        raise ValueError(f"x must have the shape of the outputs' first axis, {sets[0].x.shape}.")
    ax = _axes(ax)
    for name, own_x, quantiles, values in sets:
        along = own_x if x is None else np.asarray(x)
        for curve, (low, median, high) in enumerate(np.moveaxis(quantiles, 2, 0)):
            labels = ["median", "90% of draws", "data"] if len(sets) == 1 else [name, "_", "_"]
            labels = labels if curve == 0 else ["_"] * 3  # Matplotlib leaves "_" out of a legend.
            kept = np.flatnonzero(~np.isnan(median))
            kept = kept[np.argsort(along[kept], kind="stable")] if x is None else kept
            (line,) = ax.plot(along[kept], median[kept], label=labels[0])
            style = {"color": line.get_color()}
            edges = along[kept], low[kept], high[kept]
            ax.fill_between(*edges, alpha=0.25, lw=0, label=labels[1], **style)
            if values is not None:
                ax.plot(along, values[:, curve], ".", label=labels[2], **style)
    ax.set(ylabel="output", title="The simulator's outputs over the posterior")
    ax.legend(frameon=False)
    return ax


class _Curves(NamedTuple):
    name: str
    x: Float[np.ndarray, " n"]
    quantiles: Float[np.ndarray, "3 n curves"]
    data: Float[np.ndarray, "n curves"] | None


def _observed_curves(data: DataSet, quantiles: np.ndarray) -> _Curves:
    values = data.values.reshape(len(np.atleast_1d(data.values)), -1)
    full = np.full((3, values.size), np.nan)
    full[:, data.observed] = quantiles
    has_x = data.axes and data.axes[0].is_numeric
    x = np.asarray(data.axes[0].labels) if has_x else np.arange(len(values))
    return _Curves(data.name, x, full.reshape(3, *values.shape), values)


def _output_curves(result: Result, data: Any) -> _Curves:
    if result.surrogate is None:
        raise ValueError(
            "This result was saved without its surrogate. Run sample again on its evaluations."
        )
    pooled, structure = pooled_draws(result), result.surrogate.structure
    outputs = result.surrogate._predict_full(
        layout_of(result).unflatten(pooled[:: 1 + len(pooled) // NUM_PREDICTIONS])
    )
    shape = outputs.shape[1:] or (1,)
    if data is not None and structure is not None and (parts_of(data) or has_labels(data)):
        data = structure.broadcast(data, "data")
    if data is not None and np.size(data) != np.prod(shape):
        raise ValueError(f"data must have the outputs' shape, {shape}.")
    quantiles = np.quantile(outputs.reshape(len(outputs), shape[0], -1), BAND, axis=0)
    values = None if data is None else np.reshape(np.asarray(data), (shape[0], -1))
    return _Curves("", np.arange(shape[0]), quantiles, values)


def _draw_pairs(
    axes: np.ndarray, names: list[str], draws: np.ndarray, good: np.ndarray, failed: np.ndarray
) -> None:
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
            continue
        pair = [column, row + 1]
        ax.plot(*draws[:, pair].T, ".", ms=4, mew=0, color=DRAWS_COLOUR, label="draws")
        ax.plot(*good[:, pair].T, ".", ms=5, mew=0, color=MODEL_COLOUR, label="evaluations")
        if len(failed):
            ax.plot(*failed[:, pair].T, "x", ms=4, color=FAILURE_COLOUR, label="zero density")
        ax.set(xlabel=names[column], ylabel=names[row + 1])
        ax.locator_params(nbins=4)
        ax.label_outer()


def _draw_rug(ax: Any, name: str, draws: np.ndarray, good: np.ndarray, failed: np.ndarray) -> None:
    ax.hist(draws[:, 0], bins=40, density=True, color=DRAWS_COLOUR, label="draws")
    _draw_ticks(ax, good[:, 0], "|", MODEL_COLOUR, "evaluations")
    if len(failed):
        _draw_ticks(ax, failed[:, 0], "x", FAILURE_COLOUR, "zero density")
    ax.set(xlabel=name, ylabel="posterior density")


def _draw_ticks(ax: Any, xs: np.ndarray, marker: str, colour: str, label: str) -> None:
    """Mark `xs` along the bottom edge."""
    heights = np.full(len(xs), 0.04)
    ax.plot(xs, heights, marker, color=colour, label=label, transform=ax.get_xaxis_transform())


def _choose(names: list[str], parameters: Sequence[str] | None) -> list[int]:
    if parameters is None:
        return list(range(min(len(names), MAX_PARAMETERS)))
    groups = [
        [i for i, name in enumerate(names) if wanted in (name, name.partition("[")[0])]
        for wanted in ([parameters] if isinstance(parameters, str) else parameters)
    ]
    if not groups or not all(groups):
        raise ValueError(f"parameters must be names from {names}; got {parameters!r}.")
    return [index for group in groups for index in group]


def _spaced(length: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, MAX_POINTS)).astype(int)


def _check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must come from lajax.sample; got a {type(result).__name__}.")


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=FIGURE_SIZE, layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    return require("matplotlib.pyplot", extra="plot")
