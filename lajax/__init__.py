"""Bayesian inference for slow models: local approximation MCMC in JAX."""

from lajax import plots
from lajax.kernel.la_mcmc import la_mcmc
from lajax.kernel.proposals import MALA, AdaptiveMetropolis, CustomProposal
from lajax.kernel.refinement import check_and_refine
from lajax.kernel.run import grow, run
from lajax.kernel.step import la_step
from lajax.models.outputs import Estimate
from lajax.models.umbridge import UMBridgeModel
from lajax.results.result import Result
from lajax.results.saving import load, save
from lajax.sampler.sample import sample
from lajax.sampler.tune import tune
from lajax.sampler.verdict import ConvergenceWarning
from lajax.surrogate.local.fit import fit_local_poly
from lajax.target.distributions import Periodic
from lajax.target.forward import ForwardModel

__all__ = [
    "MALA",
    "AdaptiveMetropolis",
    "ConvergenceWarning",
    "CustomProposal",
    "Estimate",
    "ForwardModel",
    "Periodic",
    "Result",
    "UMBridgeModel",
    "check_and_refine",
    "fit_local_poly",
    "grow",
    "la_mcmc",
    "la_step",
    "load",
    "plots",
    "run",
    "sample",
    "save",
    "tune",
]


def get_cobaya_class() -> type:
    """What Cobaya calls to resolve `sampler: lajax`. Nothing else imports Cobaya."""
    from lajax.integrations.cobaya.sampler import Lajax

    return Lajax
