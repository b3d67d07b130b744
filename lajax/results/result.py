"""What `sample` returns."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from lajax.extras import require
from lajax.models.evaluations import Evaluations
from lajax.results import archive, records
from lajax.results.analysis.fit import BAND, GoodnessOfFit
from lajax.results.analysis.identifiability import Identifiability, identifiability
from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.analysis.observed import Observed, predicted
from lajax.results.diagnostics import Diagnostics
from lajax.results.inference_data import Variable, data_groups, inference_data
from lajax.results.report.page import Contents, page
from lajax.results.summary import Summary, Table, Text, describe, in_one_piece, summarize
from lajax.results.surrogate import Surrogate
from lajax.target.constants import texts_in, without_texts
from lajax.target.coordinates import Box
from lajax.target.density import Density
from lajax.target.layout import Layout
from lajax.target.prior import Prior

NUM_PREDICTIONS = 256
"""Draws behind the band of a simulator's outputs, in a report without data."""


class Mode(NamedTuple):
    """A peak of the posterior, and the share of the mass around it."""

    position: PyTree
    weight: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Draws from the posterior, what they cost, and whether to trust them.

    Attributes
    ----------
    draws
        Like the position, with leading axes (chain, draw). NumPy float64.
    num_evaluations
        Every model call this run made, whatever for.
    evaluations
        ``(positions, values)`` of the evaluations behind the draws. Pass it to `sample` to reuse
        them.
    diagnostics
        R-hat and ESS for each coordinate, the check of the surrogate against the model, and
        ``problems``, the reasons why `converged` is False.
    sample_stats
        (chain, draw) arrays: ``lp``, ``acceptance_rate``, ``error_indicator``, ``threshold``,
        and the running totals ``num_steps`` (of that chain) and ``num_evaluations``.
    modes
        Heaviest first, each with a ``position`` and a ``weight``.
    log_evidence, log_evidence_error
        The logarithm of the integral of exp(model) times the prior, and its standard error.
    derived
        The model's derived quantities by name, with leading axes (chain, draw).
    surrogate
        The learned ``logdensity``, and a ForwardModel's ``predict``.
    goodness_of_fit
        A posterior predictive check, with a ``p_value``. None without `Observations`.
    """

    draws: PyTree
    num_evaluations: int
    evaluations: Evaluations
    diagnostics: Diagnostics
    sample_stats: dict[str, np.ndarray]
    modes: tuple[Mode, ...] = ()
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan
    derived: dict[str, np.ndarray] = field(default_factory=dict)
    surrogate: Surrogate | None = None
    goodness_of_fit: GoodnessOfFit | None = None
    _priors: MarginalPriors | None = None
    _observed: tuple[Observed, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary` says why and what to do."""
        return not self.diagnostics.problems

    @cached_property
    def identifiability(self) -> Identifiability:
        """How far the data narrowed each prior, and which parameters only trade off."""
        layout, periods = layout_of(self), self.diagnostics.periods
        modes = [_flat_position(layout, mode) for mode in self.modes]
        return identifiability(
            layout,
            pooled_draws(self),
            _marginal_priors(self),
            np.zeros(layout.size) if periods is None else periods,
            np.reshape(modes, (len(modes), layout.size)),
        )

    def summary(self) -> Summary:
        """A table of estimates, with the calls spent and the verdict. It is a string."""
        return summarize(_text(self), self.diagnostics, self.goodness_of_fit)

    def report(self, path: str | os.PathLike) -> None:
        """Write the verdict, estimates, plots and fit as one HTML page that needs no network."""
        Path(path).expanduser().write_text(page(_contents(self)), encoding="utf-8")

    def to_dataframe(self) -> Any:
        """A pandas table, with a row a draw and a column a coordinate or derived value."""
        pandas = require("pandas", extra="pandas")
        parameters, derived = _parameter_table(self), _derived_table(self)
        shape = parameters.draws.shape[:2]
        columns = {
            table.names[index]: table.draws[..., index].ravel()
            for table in (parameters, derived)
            for index in table.order
        }
        index = pandas.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return pandas.DataFrame(columns, index)

    def to_arviz(self) -> Any:
        """The draws and sample statistics: `InferenceData` in ArviZ 0.x, a `DataTree` in 1.x.

        With `Observations` it also has the data, replicates of them, and their log-likelihood.
        """
        layout = layout_of(self)
        names, leaves = layout.leaf_names, layout.parts(self.draws, "draws")
        posterior = [
            Variable(names[leaf], np.asarray(leaves[leaf]), layout.axes[leaf])
            for leaf in layout.leaf_order
        ]
        groups = {
            "posterior": posterior + [Variable(*x) for x in _renamed_derived(self).items()],
            "sample_stats": [Variable(*x) for x in self.sample_stats.items()],
        }
        if self._observed:
            outputs = _predicted(self, pooled_draws(self))
            groups |= data_groups(self._observed, flat_draws(self)[1], outputs)
            if outputs is None:
                warnings.warn(
                    "posterior_predictive and log_likelihood are left out. They need the model's "
                    "inputs, which a saved result does not hold: use dataclasses.replace(result, "
                    "surrogate=result.surrogate.with_functions(model, ...)).",
                    stacklevel=2,
                )
        attributes = {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "num_evaluations": int(self.num_evaluations),
            "converged": int(self.converged),  # netCDF has no booleans.
        }
        return inference_data(groups, attributes)

    def save(self, path: str | os.PathLike) -> None:
        """Write this result to one file, for `lajax.load`."""
        archive.write(path, self, RECORDS)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


RECORDS = records.table(result=Result, mode=Mode)


def layout_of(result: Result) -> Layout:
    """The structure of one of the result's positions."""
    return Layout.of(result.draws, batch_axes=2)


def flat_draws(result: Result) -> tuple[list[str], np.ndarray]:
    """The name of each coordinate, and the draws with shape (chain, draw, coordinate)."""
    layout = layout_of(result)
    return layout.names, layout.flatten(result.draws, "draws", batch_axes=2)


def pooled_draws(result: Result) -> np.ndarray:
    """The draws of all chains, with shape (draw, coordinate)."""
    draws = flat_draws(result)[1]
    return draws.reshape(-1, draws.shape[-1])


def _flat_position(layout: Layout, mode: Mode) -> np.ndarray:
    """A mode is fit to be given to the model, so it has any fixed strings, which draws lack."""
    texts = tuple(texts_in(mode.position))
    return layout.flatten(without_texts(mode.position, texts, "mode"), "mode")


def _parameter_table(result: Result) -> Table:
    return Table(*flat_draws(result), layout_of(result).order)


def _text(result: Result) -> Text:
    layout = layout_of(result)
    return describe(
        _parameter_table(result),
        _derived_table(result),
        result.diagnostics,
        [(layout.describe(_flat_position(layout, m)), m.weight) for m in result.modes],
        (result.log_evidence, result.log_evidence_error),
        (result.num_evaluations, len(result.evaluations.values)),
    )


def _contents(result: Result) -> Contents:
    draws, bands = pooled_draws(result), None
    if not result._observed and (
        outputs := _predicted(result, draws[:: 1 + len(draws) // NUM_PREDICTIONS])
    ):
        bands = np.quantile(np.concatenate([rows for _, rows in outputs]), BAND, axis=0)
    return Contents(
        _text(result),
        in_one_piece(_parameter_table(result), result.diagnostics),
        _derived_table(result),
        result.diagnostics,
        _marginal_priors(result),
        result.identifiability,
        layout_of(result).flatten(result.identifiability.contraction, "contraction"),
        result.goodness_of_fit,
        result._observed,
        bands,
    )


def _predicted(result: Result, draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]] | None:
    """None for a log-density, or for a loaded surrogate that lacks what it needs to predict."""
    surrogate = result.surrogate
    if surrogate is None or surrogate.output_shape is None:
        return None
    is_reordered = np.any(np.diff(_places(result, surrogate)) != 1)
    if surrogate.density is None and ("inputs" in surrogate.functions or is_reordered):
        return None
    return predicted(surrogate, layout_of(result), draws)


def _places(result: Result, surrogate: Surrogate) -> np.ndarray:
    """Where each coordinate stood in the run. A class loaded as a dict changes its order."""
    return layout_of(result).flatten(surrogate.numbering, "position").astype(int)


def _marginal_priors(result: Result) -> MarginalPriors:
    layout, surrogate, priors = layout_of(result), result.surrogate, result._priors
    if surrogate is None:
        return priors or MarginalPriors.unknown(Box.unbounded(layout.size))
    places = _places(result, surrogate)
    if priors is None:  # A file of version 2. Its surrogate has the bounds, and often the prior.
        box = Box(*(side[0] for side in surrogate.components.basin.coordinates.box))
        priors = MarginalPriors.unknown(box)
        if not {"prior", "logprior_fn"} & set(surrogate.functions):
            factors = surrogate.prior_factors
            prior = Prior.from_description(layout, factors) if factors else None
            draws = pooled_draws(result)[:, places.argsort()]
            priors = MarginalPriors.of(Density.of(layout, None, None, prior), box, draws)
    return MarginalPriors(*(array[..., places] for array in priors))


def _renamed_derived(result: Result) -> dict[str, np.ndarray]:
    """The derived quantities, with a prefix on any name that is already taken."""
    layout = layout_of(result)
    taken = {"chain", "draw", *layout.leaf_names, *layout.names}
    return {f"derived.{name}" if name in taken else name: x for name, x in result.derived.items()}


def _derived_table(result: Result) -> Table:
    if not (derived := _renamed_derived(result)):
        return Table([], np.empty((0, 0, 0)), [])
    layout = Layout.of(derived, batch_axes=2)
    return Table(layout.names, layout.flatten(derived, "derived", batch_axes=2), layout.order)
