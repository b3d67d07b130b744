"""The report's charts. Each is a figure, with its names as HTML text so that they can wrap."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from lajax.results.analysis.fit import Fit
from lajax.results.analysis.marginal_priors import LEVELS
from lajax.results.analysis.observed import Observed
from lajax.results.report.canvas import Canvas, Scale
from lajax.results.report.markup import Markup, tag

SMALL, SQUARE, WIDE, STRIP = (220, 120), (220, 200), (420, 220), (420, 100)
NUM_BINS = 36
TRIM = 0.002
"""The share of the draws, at each end, that may lie out of view."""
# Limits on what is drawn. More shows more, and makes the file larger and harder to read.
MAX_DOTS, MAX_DATA_DOTS, MAX_STEPS, MAX_SERIES, MAX_SPANS = 700, 1500, 400, 8, 40
LARGE_RESIDUAL = 3.0


def marginal(
    name: str, note: str, draws: np.ndarray, prior: Float[np.ndarray, " levels"]
) -> Markup:
    """A histogram, under the prior's on the same scale. `prior` holds its quantiles, or NaN."""
    draws = draws[np.isfinite(draws)]
    scale = Scale.around(draws, trim=TRIM)
    # The bins end where the prior does, or a bound would cut one of them short.
    is_within = prior[0] <= draws.min() and draws.max() <= prior[-1]
    binned = Scale(max(scale.low, prior[0]), min(scale.high, prior[-1]), scale.is_log)
    edges = (binned if is_within else scale).spaced(NUM_BINS + 1)
    heights = np.diff(np.searchsorted(np.sort(draws), edges)) / len(draws)
    masses = np.full(NUM_BINS, np.nan)
    if not np.isnan(prior[0]):
        masses = np.diff(np.interp(edges, prior, LEVELS))
        masses[masses > 2 * heights.max()] = np.nan  # It would dwarf the posterior.
    canvas = Canvas(scale, Scale(0, np.nanmax([*heights, *masses]) or 1), SMALL, has_y_axis=False)
    canvas.band(np.repeat(edges, 2)[1:-1], np.zeros(2 * NUM_BINS), np.repeat(heights, 2), "mass")
    canvas.line((edges[1:] + edges[:-1]) / 2, masses, "prior")
    note = ", ".join(filter(None, [note, "log scale" * scale.is_log]))
    return _figure(name, note, canvas.svg(f"The posterior of {name}"))


def pair(names: tuple[str, str], note: str, draws: Float[np.ndarray, "n 2"]) -> Markup:
    x, y = draws[:: 1 + len(draws) // MAX_DOTS].T
    canvas = Canvas(
        Scale.around(draws[:, 0], trim=TRIM), Scale.around(draws[:, 1], trim=TRIM), SQUARE
    )
    canvas.dots(x, y, "draws")
    return _figure(names[1], note, canvas.svg(f"{names[1]} against {names[0]}"), below=names[0])


def held_out(predicted: np.ndarray, actual: np.ndarray) -> Markup:
    # A log-density's constant means nothing, and can be large enough to hide the rest.
    top = predicted[np.isfinite(predicted)].max(initial=-np.finfo(float).max)
    scale = Scale.around(np.r_[predicted, actual] - top)
    canvas = Canvas(scale, scale, WIDE)
    canvas.line(scale.spaced(2), scale.spaced(2), "zero")
    canvas.dots(predicted - top, actual - top, "data")
    chart = canvas.svg("The model's log-density against the surrogate's")
    return _figure("The model's log-density", "at held-out draws", chart, below="the surrogate's")


def outputs(quantiles: Float[np.ndarray, "3 n"]) -> Markup:
    """A simulator's outputs in order, where there are no data to show with them."""
    x = np.arange(quantiles.shape[1])
    canvas = Canvas(Scale.around(x, may_log=False), Scale.around(quantiles), WIDE)
    _draw_prediction(canvas, x, quantiles[::2], quantiles[1], "outputs")
    return _figure("Outputs", "", canvas.svg("The simulator's outputs"), below="in order")


def fits(observed: Observed, fit: Fit) -> Iterator[Markup]:
    """A chart for each series in a data set; or if they are many, one against the outputs."""
    data, everything = observed.data, np.arange(len(observed.outputs))
    shape = data.values.shape
    numeric = [i for i, axis in enumerate(data.axes) if axis.is_numeric and shape[i] > 1]
    if not shape:
        yield _fit(data.name, "", observed, fit, everything, np.zeros(1), [data.name])
        return
    along = numeric[0] if numeric else int(np.argmax(shape))
    if data.values.size > MAX_SERIES * shape[along]:
        yield _fit(data.name, "the model's output", observed, fit, everything, fit.outputs[1], [])
        return
    places, axis = np.unravel_index(data.observed, shape), data.axes[along]
    x, names = places[along], []
    if axis.is_numeric:
        x = np.array(axis.labels, float)[x]
    elif axis.labels is not None:
        names = list(map(str, axis.labels))
    firsts = data.observed - places[along] * int(np.prod(shape[along + 1 :]))
    for first in np.unique(firsts):
        rows, title = firsts == first, data.name if len(shape) == 1 else data.label(first, along)
        yield _fit(title, axis.name, observed, fit, everything[rows], x[rows], names)


def _fit(
    title: str,
    below: str,
    observed: Observed,
    fit: Fit,
    rows: np.ndarray,
    x: np.ndarray,
    names: list[str],
) -> Markup:
    """The data over the predictions, and under them the residuals."""
    rows, x = rows[np.argsort(x, kind="stable")], np.sort(x)
    y, z, replicates = observed.values[rows], fit.residuals[rows], fit.replicates[:, rows]
    across = Scale(-0.6, len(names) - 0.4, names=names) if names else Scale.around(x)
    may_log = observed.data.errors == "lognormal"
    upper = Canvas(across, Scale.around(np.r_[y, replicates.ravel()], may_log), WIDE, left=36)
    _draw_prediction(upper, x, replicates, None, "replicates")
    _draw_prediction(upper, x, fit.outputs[::2, rows], fit.outputs[1, rows], "outputs")
    reach = 1.1 * np.abs(z[np.isfinite(z)]).max(initial=LARGE_RESIDUAL)
    lower = Canvas(across, Scale(-reach, reach), STRIP, left=upper.left)
    lower.band(across.spaced(2), np.full(2, -2), np.full(2, 2), "replicates")
    lower.rule(0, "zero")
    # The worst are shown however many are left out.
    is_shown = np.arange(len(x)) % (1 + len(x) // MAX_DATA_DOTS) == 0
    is_shown[np.argsort(-np.abs(z))[:10]] = True
    is_large, size = np.abs(z) > LARGE_RESIDUAL, " fine" if len(x) > 150 else ""
    for canvas, values in ((upper, y), (lower, z)):
        for chosen, kind in ((~is_large, f"data{size}"), (is_large, "data large")):
            canvas.dots(x[is_shown & chosen], values[is_shown & chosen], kind)
    note = f"{observed.data.errors.replace('_', ' ')} errors"
    note += f"; {is_shown.sum():,} of {len(x):,} values shown" if not is_shown.all() else ""
    residuals = tag("div", "residuals, z", class_="note"), lower.svg(f"The residuals of {title}")
    return _figure(title, note, upper.svg(f"{title} against the model"), *residuals, below=below)


def _draw_prediction(
    canvas: Canvas,
    x: np.ndarray,
    band: Float[np.ndarray, "2 n"],
    line: np.ndarray | None,
    kind: str,
) -> None:
    """Categories get a stroke each. Too many points are pooled, under the band that holds them."""
    if len(x) < 3 or 0 < len(canvas.x.names) <= MAX_SPANS:
        canvas.spans(x, band[0], band[1], f"{kind} span")
        return
    starts = np.arange(0, len(x), -(-len(x) // MAX_STEPS))
    counts = np.diff(np.r_[starts, len(x)])
    x = np.add.reduceat(x, starts) / counts
    canvas.band(x, np.fmin.reduceat(band[0], starts), np.fmax.reduceat(band[1], starts), kind)
    if line is not None:
        canvas.line(x, np.add.reduceat(line, starts) / counts, "median")


def _figure(name: str, note: str, *charts: Markup, below: str = "") -> Markup:
    caption = tag("figcaption", tag("bdi", name), " ", tag("span", note, class_="note"))
    return tag("figure", caption, charts, [tag("div", below, class_="below")] if below else [])
