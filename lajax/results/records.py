"""The records that a saved file can hold, and their fields. See docs/formats.md.

The names here are the format, and never change. A class or a field that is renamed in the code is
mapped back to its name here, as ``stored=attribute``. A field that a file lacks takes its default.
"""

from typing import Any, NamedTuple

from lajax.kernel.proposals import _Moments
from lajax.kernel.state import LAState
from lajax.models.evaluations import Evaluations
from lajax.results.analysis.fit import Fit, GoodnessOfFit, Residual
from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.analysis.observed import Observed
from lajax.results.diagnostics import Diagnostics
from lajax.results.surrogate import Surrogate
from lajax.surrogate.component import Basin, Component
from lajax.surrogate.gp.compression import Expansion
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.trend import Covariance, Trend
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.mixture import Mixture
from lajax.surrogate.warp import Warp
from lajax.target.coordinates import Box, Coordinates
from lajax.target.coupling import Coupling
from lajax.target.dataset import DataSet
from lajax.target.tables import Axis

FIELDS = {
    "result": (
        "draws num_evaluations evaluations diagnostics sample_stats modes log_evidence "
        "log_evidence_error derived surrogate goodness_of_fit priors=_priors observed=_observed"
    ),
    "goodness_of_fit": "p_value worst fault fits",
    "residual": "label observed predicted z",
    "fit": "outputs replicates residuals p_value",
    "priors": "limits quantiles variances",
    "observed": "data outputs parameters",
    "data_set": "path values axes errors df sd named_sds",
    "axis": "name labels",
    "mode": "position weight",
    "evaluations": "positions values sds derived gradients structure",
    "diagnostics": (
        "rhat ess_bulk ess_tail predicted actual error_spread weight_efficiency pareto_k num_nan "
        "problems notes derived_errors periods num_rounds num_workers worker_use calls_by_stage"
    ),
    "surrogate": (
        "patches=components numbering anchor output_shape sources prior_factors functions structure"
    ),
    "patch": (
        "territory=basin log_weight input_coordinates input_whitening trend feasible expansion warp"
    ),
    "territory": "coordinates whitening log_volume mixture",
    "coordinates": "box free kinds a b limits couplings",
    "box": "lower upper is_periodic",
    "coupling": "axis center slopes directions squares cubes scale_slopes",
    "whitening": "center scale axes inverse_axes",
    "mixture": "log_weights means factors inverses",
    "trend": "axes coefficients covariance centers stretched weights ceiling support slopes",
    "covariance": "variances metric tilt",
    "feasible": "centers weights",
    "expansion": "offset basis",
    "warp": "scales",
    "state": (
        "position logdensity gradient radius doubt num_steps level rng_key cache tuning cache_full "
        "model_failed structure"
    ),
    "cache": "points values weights size lookup origin whitening",
    "moments": "mean covariance log_step",
}


class Record(NamedTuple):
    kind: type
    attributes: dict[str, str]
    """The attribute behind each stored field."""

    def items(self, value: Any) -> list[tuple[str, Any]]:
        return [
            (stored, getattr(value, attribute)) for stored, attribute in self.attributes.items()
        ]

    def build(self, items: dict[str, Any]) -> Any:
        return self.kind(**{self.attributes[stored]: value for stored, value in items.items()})


def table(**more: type) -> dict[str, Record]:
    """The only classes that a file can name. `more` are those that import this module."""
    kinds = more | {
        "goodness_of_fit": GoodnessOfFit,
        "residual": Residual,
        "fit": Fit,
        "priors": MarginalPriors,
        "observed": Observed,
        "data_set": DataSet,
        "axis": Axis,
        "evaluations": Evaluations,
        "diagnostics": Diagnostics,
        "surrogate": Surrogate,
        "patch": Component,
        "territory": Basin,
        "coordinates": Coordinates,
        "box": Box,
        "coupling": Coupling,
        "whitening": Whitening,
        "mixture": Mixture,
        "trend": Trend,
        "covariance": Covariance,
        "feasible": FeasibleRegion,
        "expansion": Expansion,
        "warp": Warp,
        "state": LAState,
        "cache": Cache,
        "moments": _Moments,
    }
    fields = {name: [field.split("=") for field in FIELDS[name].split()] for name in FIELDS}
    return {name: Record(kinds[name], {f[0]: f[-1] for f in fields[name]}) for name in FIELDS}
