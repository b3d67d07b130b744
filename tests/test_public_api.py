"""The public surface. Released entries keep working, so add to these lists and never edit them."""

import inspect
import re
from pathlib import Path

import pytest

import lajax
from lajax.kernel.refinement import Check
from lajax.kernel.state import LAInfo, LAState
from lajax.results.diagnostics import Diagnostics
from lajax.results.result import Evaluations
from lajax.surrogate.local.cache import Cache
from lajax.surrogate.local.fit import LocalFit

SIGNATURES = {
    "sample": (
        "(rng_key, model, initial_position, scale=None, bounds=None, logprior_fn=None, "
        "num_chains=4, num_draws=1000, max_evaluations=None, evaluations=None, store=None, "
        "executor=None, timeout=None, progress=True, *, tolerance=0.3, extra_starts=(), "
        "batch_size=None, zero_density_errors=(), verify_store=True)"
    ),
    "Result.summary": "()",
    "Result.to_arviz": "()",
    "Result.save": "(path)",
    "ForwardModel": "(simulate, logdensity_fn, inputs=None)",
    "UMBridgeModel": "(url, name=None, config=None, *, timeout=None)",
    "la_mcmc": (
        "(model, proposal, *, gamma0=None, gamma1=1.0, tau0=1.0, eta=0.0, max_poisedness=inf, "
        "degree=2, sparsity=1.0, num_neighbors=None, log_lyapunov_fn=None, logprior_fn=None, "
        "capacity=None, safeguards=True, traceable=False, output_shape=None)"
    ),
    "kernel.init": "(position, rng_key=None)",
    "kernel.step": "(rng_key, state)",
    "kernel.algorithm": "(state)",
    "run": "(rng_key, kernel, state, num_steps, *, thin=1)",
    "grow": "(state)",
    "AdaptiveMetropolis": "(sigma)",
    "MALA": "(sigma)",
    "CustomProposal": "(propose_fn, logdensity_fn, sigma=1.0)",
    "la_step": "(state, algorithm)",
    "check_and_refine": "(state, algorithm, move=None)",
    "fit_local_poly": "(cache, point, basis, num_neighbors)",
    "save": "(path, value)",
    "load": "(path, *, like=None)",
    "plots.evaluations": "(result, parameters=None)",
    "plots.calls": "(result, ax=None)",
    "plots.error_indicator": "(result, ax=None, *, chain=0)",
    "plots.held_out": "(result, ax=None)",
}
NAMES = {name for name in SIGNATURES if "." not in name} | {"ConvergenceWarning", "Result", "plots"}

# What users read from the objects they are handed. These classes may hold more.
FIELDS = {
    lajax.Result: "draws num_evaluations converged evaluations diagnostics sample_stats",
    Evaluations: "positions values",
    Diagnostics: (
        "rhat ess_bulk ess_tail predicted actual error_spread weight_efficiency pareto_k num_nan "
        "problems"
    ),
    LAState: "position logdensity num_steps level rng_key cache cache_full model_failed",
    LAInfo: (
        "acceptance_rate is_accepted is_refined error_indicator threshold cache_full model_failed"
    ),
    Cache: "points values size capacity",
    Check: "error_indicator threshold is_refined",
    LocalFit: "value gradient radius error",
}

REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def signature(name):
    """A public callable's signature, without annotations, `self` or private parameters."""
    owner, _, member = name.partition(".")
    found = lajax.la_mcmc(abs, 1.0) if owner == "kernel" else getattr(lajax, owner)
    parameters = inspect.signature(getattr(found, member) if member else found).parameters
    return inspect.Signature(
        [
            parameter.replace(annotation=parameter.empty)
            for parameter in parameters.values()
            if parameter.name != "self" and not parameter.name.startswith("_")
        ]
    )


def test_the_public_names():
    assert sorted(lajax.__all__) == sorted(NAMES)
    assert all(hasattr(lajax, name) for name in NAMES)
    plots = {f"plots.{name}" for name in lajax.plots.__all__}
    assert plots == {name for name in SIGNATURES if name.startswith("plots.")}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    assert str(signature(name)) == SIGNATURES[name]


@pytest.mark.parametrize("kind", FIELDS, ids=lambda kind: kind.__name__)
def test_fields(kind):
    assert set(FIELDS[kind].split()) <= {*dir(kind), *inspect.get_annotations(kind)}


def test_the_reference_has_every_name_and_field():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", REFERENCE))))
    assert {*lajax.__all__, *" ".join(FIELDS.values()).split()} <= words


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_reference_has_every_parameter_and_default(name):
    """A signature is given whole, or cut short and followed by a table of its parameters."""
    call, actual = name.removeprefix("plots.").removeprefix("Result."), signature(name)
    if f"`{call}{actual}`" in REFERENCE:
        return
    table = re.search(rf"`{call}\([^`]*\.\.\.\)`.*?\n\n(\|.*?)\n\n", REFERENCE, re.DOTALL)
    assert table, f"docs/api.md lacks `{call}{actual}`."
    assert re.findall(r"^\| `(\w+)` \| (?:`(.+?)` )?\|", table[1], re.MULTILINE) == [
        (p.name, "" if p.default is p.empty else repr(p.default))
        for p in actual.parameters.values()
    ]
