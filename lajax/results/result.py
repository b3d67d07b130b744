"""What `sample` returns."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from lajax.extras import require
from lajax.models.evaluations import Evaluations
from lajax.results import archive, records
from lajax.results.diagnostics import Diagnostics
from lajax.results.summary import Summary, Table, summarize
from lajax.results.surrogate import Surrogate
from lajax.target.layout import Layout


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

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary` says why and what to do."""
        return not self.diagnostics.problems

    def summary(self) -> Summary:
        """A table of estimates, with the calls spent and the verdict. It is a string."""
        layout = layout_of(self)
        return summarize(
            Table(*flat_draws(self), layout.order),
            _derived_table(self),
            self.diagnostics,
            [(layout.describe(layout.flatten(m.position, "mode")), m.weight) for m in self.modes],
            (self.log_evidence, self.log_evidence_error),
            (self.num_evaluations, len(self.evaluations.values)),
        )

    def to_dataframe(self) -> Any:
        """A pandas table, with a row a draw and a column a coordinate or derived value."""
        pandas = require("pandas", extra="pandas")
        parameters, derived = Table(*flat_draws(self), layout_of(self).order), _derived_table(self)
        shape = parameters.draws.shape[:2]
        columns = {
            table.names[index]: table.draws[..., index].ravel()
            for table in (parameters, derived)
            for index in table.order
        }
        index = pandas.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"])
        return pandas.DataFrame(columns, index)

    def to_arviz(self) -> Any:
        """The draws and sample statistics: `InferenceData` in ArviZ 0.x, a `DataTree` in 1.x."""
        arviz = require("arviz", extra="arviz")
        layout = layout_of(self)
        names, leaves = layout.leaf_names, layout.parts(self.draws, "draws")
        if len(set(names) - {"chain", "draw"}) < len(names):
            raise ValueError(
                f"ArviZ needs distinct parameter names other than 'chain' and 'draw'; got {names}."
            )
        posterior = {names[leaf]: np.asarray(leaves[leaf]) for leaf in layout.leaf_order}
        groups = {
            "posterior": posterior | _renamed_derived(self),
            "sample_stats": dict(self.sample_stats),
        }
        labelled = {
            name: labels for name, labels in zip(names, layout.labels, strict=True) if labels
        }
        axes = {
            "dims": {name: [f"{name}_label"] for name in labelled},
            "coords": {f"{name}_label": list(labels) for name, labels in labelled.items()},
        }
        is_old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(**groups, **axes) if is_old else arviz.from_dict(groups, **axes)
        attributes = {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
        }
        data.attrs.update(attributes)
        data["posterior"].attrs.update(
            attributes,
            inference_library="lajax",
            num_evaluations=int(self.num_evaluations),
            converged=int(self.converged),  # netCDF has no booleans.
        )
        return data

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
