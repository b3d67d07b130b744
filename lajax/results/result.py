"""What `sample` returns."""

import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lajax.extras import require
from lajax.models.evaluator import Evaluations
from lajax.results.diagnostics import Diagnostics
from lajax.results.summary import Summary, summarize
from lajax.target.layout import Layout

__all__ = ["Evaluations", "Result"]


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
        ``(positions, values)`` of the distinct evaluations behind the draws. Pass it to `sample`
        to reuse them.
    diagnostics
        R-hat and ESS for each coordinate, the check of the surrogate against the model, and
        ``problems``, the reasons why `converged` is False.
    sample_stats
        (chain, draw) arrays: ``lp``, ``acceptance_rate``, ``error_indicator``, ``threshold``,
        and the running totals ``num_steps`` (of that chain) and ``num_evaluations``.
    """

    draws: PyTree
    num_evaluations: int
    evaluations: Evaluations
    diagnostics: Diagnostics
    sample_stats: dict[str, np.ndarray]

    @property
    def converged(self) -> bool:
        """Whether every check passed. If not, `summary` says why and what to do."""
        return not self.diagnostics.problems

    def summary(self) -> Summary:
        """A table of estimates, with the calls spent and the verdict. It is a string."""
        names, draws = flat_draws(self)
        num_distinct = len(self.evaluations.values)
        return summarize(names, draws, self.diagnostics, self.num_evaluations, num_distinct)

    def to_arviz(self) -> Any:
        """The draws and sample statistics: `InferenceData` in ArviZ 0.x, a `DataTree` in 1.x."""
        arviz = require("arviz", extra="arviz")
        names = layout_of(self).leaf_names
        if len(set(names) - {"chain", "draw"}) < len(names):
            raise ValueError(
                f"ArviZ needs distinct parameter names other than 'chain' and 'draw'; got {names}."
            )
        groups = {
            "posterior": dict(zip(names, jax.tree.leaves(self.draws), strict=True)),
            "sample_stats": dict(self.sample_stats),
        }
        is_old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
        data["posterior"].attrs.update(
            inference_library="lajax",
            num_evaluations=int(self.num_evaluations),
            converged=int(self.converged),  # netCDF has no booleans.
        )
        return data

    def save(self, path: str | os.PathLike) -> None:
        """Write this result to one file, for `lajax.load`."""
        from lajax.results.saving import save  # It imports this module.

        save(path, self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def layout_of(result: Result) -> Layout:
    """The structure of one of the result's positions."""
    return Layout.of(jax.tree.map(lambda leaf: np.empty(np.shape(leaf)[2:]), result.draws))


def flat_draws(result: Result) -> tuple[list[str], np.ndarray]:
    """The name of each coordinate, and the draws with shape (chain, draw, coordinate)."""
    layout = layout_of(result)
    return layout.names, layout.flatten(result.draws, "draws", batch_axes=2)
