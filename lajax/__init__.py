"""Bayesian inference for slow models: local approximation MCMC in JAX.

Each name is imported when it is first used, so that the command line and worker processes start
without waiting for JAX. A new name goes in all three lists.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lajax import plots
    from lajax.kernel.la_mcmc import la_mcmc
    from lajax.kernel.proposals import MALA, AdaptiveMetropolis, CustomProposal
    from lajax.kernel.refinement import check_and_refine
    from lajax.kernel.run import grow, run
    from lajax.kernel.step import la_step
    from lajax.models.outputs import Estimate, WithGradient
    from lajax.models.umbridge import UMBridgeModel
    from lajax.results.result import Result
    from lajax.results.saving import load, save
    from lajax.sampler.ask_tell import AskTell
    from lajax.sampler.sample import sample
    from lajax.sampler.tune import tune
    from lajax.sampler.verdict import ConvergenceWarning
    from lajax.surrogate.local.fit import fit_local_poly
    from lajax.target.distributions import Periodic
    from lajax.target.forward import ForwardModel
    from lajax.target.observations import Observations

__all__ = [
    "MALA",
    "AdaptiveMetropolis",
    "AskTell",
    "ConvergenceWarning",
    "CustomProposal",
    "Estimate",
    "ForwardModel",
    "Observations",
    "Periodic",
    "Result",
    "UMBridgeModel",
    "WithGradient",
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

_HOMES = {
    "AdaptiveMetropolis": "lajax.kernel.proposals",
    "AskTell": "lajax.sampler.ask_tell",
    "ConvergenceWarning": "lajax.sampler.verdict",
    "CustomProposal": "lajax.kernel.proposals",
    "Estimate": "lajax.models.outputs",
    "ForwardModel": "lajax.target.forward",
    "MALA": "lajax.kernel.proposals",
    "Observations": "lajax.target.observations",
    "Periodic": "lajax.target.distributions",
    "Result": "lajax.results.result",
    "UMBridgeModel": "lajax.models.umbridge",
    "WithGradient": "lajax.models.outputs",
    "check_and_refine": "lajax.kernel.refinement",
    "fit_local_poly": "lajax.surrogate.local.fit",
    "grow": "lajax.kernel.run",
    "la_mcmc": "lajax.kernel.la_mcmc",
    "la_step": "lajax.kernel.step",
    "load": "lajax.results.saving",
    "run": "lajax.kernel.run",
    "sample": "lajax.sampler.sample",
    "save": "lajax.results.saving",
    "tune": "lajax.sampler.tune",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        elif name in ("checks", "extras", "signals"):  # lajax's own modules ask for these.
            importlib.import_module(f"lajax.{name}")
        elif not name.startswith("_"):
            # A module such as `lajax.plots` becomes an attribute by being imported.
            for home in ("lajax.plots", *_HOMES.values()):
                importlib.import_module(home)
        if name not in globals():
            raise AttributeError(f"module 'lajax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


def get_cobaya_class() -> type:
    """What Cobaya calls to resolve `sampler: lajax`. Nothing else imports Cobaya."""
    from lajax.integrations.cobaya.sampler import Lajax

    return Lajax
