"""Cobaya's priors, reference point and proposal widths, as arguments of `sample`."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.model import Model

from lajax.target.distributions import Periodic

MAX_REFERENCE_DRAWS = 10_000
"""Tries at a start that the priors allow. They call no likelihood, so more only delay the error."""


def one_dimensional_priors(model: Model) -> dict[str, Any]:
    """A periodic parameter's is made uniform. `RemainingPrior` restores its shape."""
    periodic = _periodic_priors(model)
    return {
        name: Periodic(*map(float, pdf.support())) if name in periodic else pdf
        for name, pdf in zip(model.prior.params, model.prior.pdf, strict=True)
    }


class RemainingPrior:
    """The log-prior that `one_dimensional_priors` leaves out. It is false if there is none."""

    def __init__(self, model: Model) -> None:
        periodic = _periodic_priors(model)
        self._shaped = {name: pdf for name, pdf in periodic.items() if pdf.dist.name != "uniform"}
        self._external = list(model.prior.external.values())
        self._constants = model.parameterization.constant_params()
        self._needs_functions = not model.prior.external_dependence <= {
            *model.prior.params,
            *self._constants,
        }
        # It remembers the last point, and the likelihood may be using the model's own meanwhile.
        self._parameterization = copy.deepcopy(model.parameterization)

    def __bool__(self) -> bool:
        return bool(self._shaped or self._external)

    def __call__(self, position: Mapping[str, Any]) -> Any:
        inputs = {**self._constants, **position}
        if self._needs_functions:
            # `float` ends an attempt at tracing here, before Cobaya logs it as the user's error.
            numbers = {name: float(value) for name, value in position.items()}
            inputs = self._parameterization.to_input(numbers)
        external = (prior.logp(**{p: inputs[p] for p in prior.params}) for prior in self._external)
        shapes = (
            pdf.logpdf(position[name]) + math.log(np.ptp(pdf.support()))
            for name, pdf in self._shaped.items()
        )
        return sum(external) + sum(shapes)


def reference_point(model: Model, rng: np.random.Generator) -> dict[str, float] | None:
    """The median of each `ref`, or a draw if the priors exclude that. None if no `ref` is given."""
    prior = model.prior
    medians = np.array([ref.median() if hasattr(ref, "median") else ref for ref in prior.ref_pdf])
    if np.isnan(medians).all():
        return None
    point = np.where(np.isnan(medians), [pdf.median() for pdf in prior.pdf], medians)
    if not np.isfinite(prior.logp(point)):
        point = prior.reference(MAX_REFERENCE_DRAWS, warn_if_no_ref=False, random_state=rng)
    return dict(zip(prior.params, point.tolist(), strict=True))


def proposal_widths(model: Model) -> dict[str, float] | None:
    """Each parameter's `proposal`, or else the standard deviation of its `ref`, if it has one."""
    infos = model.parameterization.sampled_params_info()
    widths = {
        name: infos[name].get("proposal") or (ref.std() if hasattr(ref, "std") else np.nan)
        for name, ref in zip(model.prior.params, model.prior.ref_pdf, strict=True)
    }
    return {name: float(width) for name, width in widths.items() if np.isfinite(width)} or None


def _periodic_priors(model: Model) -> dict[str, Any]:
    infos = model.parameterization.sampled_params_info()
    pdfs = zip(model.prior.params, model.prior.pdf, strict=True)
    return {name: pdf for name, pdf in pdfs if infos[name].get("periodic")}
