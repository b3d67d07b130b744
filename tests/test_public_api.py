"""The public surface. Released entries keep working, so add to these lists and never edit them."""

import inspect
import math
import re
from pathlib import Path

import pytest

import lajax
from lajax.kernel.refinement import Check
from lajax.kernel.state import LAInfo, LAState
from lajax.models.evaluations import Evaluations
from lajax.results.analysis.fit import GoodnessOfFit, Residual
from lajax.results.analysis.identifiability import Identifiability
from lajax.results.analysis.trade_offs import TradeOff
from lajax.results.diagnostics import Diagnostics
from lajax.results.problems import Problem
from lajax.results.result import Mode
from lajax.results.surrogate import Surrogate
from lajax.sampler.ask_tell import Request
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
# What has been added since. A later signature stands beside the earlier one, and both must hold.
ADDITIONS = {
    "sample": (
        "(rng_key, model, initial_position=None, *, prior=None, explore=True, tolerance=None, "
        "retry_failed=False)"
    ),
    "tune": (
        "(rng_key, model, initial_position=None, *, prior=None, scale=None, bounds=None, "
        "logprior_fn=None, num_chains=4, max_evaluations=None, evaluations=None, store=None, "
        "executor=None, timeout=None, progress=True, tolerance=None, explore=True, "
        "extra_starts=(), batch_size=None, zero_density_errors=(), verify_store=True, "
        "retry_failed=False)"
    ),
    "run": (
        "(rng_key, kernel, state, num_steps, *, share_cache=False, store=None, executor=None, "
        "verify_store=True)"
    ),
    "Observations": "(data, sd=None, errors='normal', *, df=None, labels=None)",
    "AskTell": (
        "(rng_key, initial_position=None, *, logdensity_fn=None, inputs=None, num_chains=4, "
        "num_draws=1000, prior=None, scale=None, bounds=None, logprior_fn=None, "
        "max_evaluations=None, evaluations=None, store=None, progress=True, explore=True, "
        "tolerance=None, extra_starts=(), batch_size=None)"
    ),
    "AskTell.ask": "()",
    "AskTell.tell": "(id, value)",
    "AskTell.result": "()",
    "UMBridgeModel": "(url, name=None, config=None, *, timeout=None, gradient=False)",
    "Periodic": "(low, high)",
    "Estimate": "(value, sd)",
    "WithGradient": "(value, gradient)",
    "Result.report": "(path)",
    "Result.to_dataframe": "()",
    "Surrogate.logdensity": "(position)",
    "Surrogate.predict": "(position)",
    "Surrogate.with_functions": "(model=None, *, prior=None, logprior_fn=None)",
    "plots.predictions": "(result, data=None, ax=None, *, x=None)",
}
# Defaults that now leave the choice to lajax. The released value, if passed, means what it did.
NOW_CHOSEN = {("sample", "tolerance")}
CALLABLES = SIGNATURES | ADDITIONS
NAMES = {name for name in CALLABLES if "." not in name} | {"ConvergenceWarning", "Result", "plots"}

# What users read from the objects they are handed. These classes may hold more.
FIELDS = {
    lajax.Result: (
        "draws num_evaluations converged evaluations diagnostics sample_stats modes log_evidence "
        "log_evidence_error derived surrogate identifiability goodness_of_fit"
    ),
    Identifiability: "contraction free one_sided at_bound trade_offs",
    TradeOff: "names expression gain value sd",
    GoodnessOfFit: "p_value worst fault",
    Residual: "label observed predicted z",
    Mode: "position weight",
    Request: "id position",
    Problem: "kind",
    Evaluations: "positions values sds derived outputs gradients",
    Diagnostics: (
        "rhat ess_bulk ess_tail predicted actual error_spread weight_efficiency pareto_k num_nan "
        "problems notes derived_errors periods num_rounds num_workers worker_use calls_by_stage"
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
    found = {"kernel": lajax.la_mcmc(abs, 1.0), "Surrogate": Surrogate}.get(owner) or getattr(
        lajax, owner
    )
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
    assert plots == {name for name in CALLABLES if name.startswith("plots.")}


def parse(text):
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {"inf": math.inf}))


def breaks(released, present, excused=()):
    """How a call that was valid under the `released` signature could fail, or change its
    meaning."""
    found, places = [], list(present.parameters)
    for place, old in enumerate(released.parameters.values()):
        new = present.parameters.get(old.name)
        if new is None:
            found.append(f"{old.name} is gone")
        elif old.kind != old.KEYWORD_ONLY and (
            new.kind != old.kind or places.index(old.name) != place
        ):
            found.append(f"{old.name} has moved")
        elif (
            old.default is not old.empty and new.default != old.default and old.name not in excused
        ):
            found.append(f"{old.name} has another default")
    added = [new for new in present.parameters.values() if new.name not in released.parameters]
    return found + [f"{new.name} is required" for new in added if new.default is new.empty]


@pytest.mark.parametrize(("name", "released"), [*SIGNATURES.items(), *ADDITIONS.items()])
def test_every_released_call_still_works(name, released):
    excused = {parameter for owner, parameter in NOW_CHOSEN if owner == name}
    assert breaks(parse(released), signature(name), excused) == []


@pytest.mark.parametrize(
    ("present", "is_break"),
    [
        ("(a, b=1, d=4, *, c=2, e=5)", False),
        ("(a=0, b=1, c=2)", False),
        ("(a, *, c=2)", True),
        ("(a, d=4, b=1, *, c=2)", True),
        ("(a, *, b=1, c=2)", True),
        ("(a, b=3, *, c=2)", True),
        ("(a, b, *, c=2)", True),
        ("(a, b=1, *, c=2, d)", True),
        ("(z, b=1, *, c=2)", True),
    ],
)
def test_what_counts_as_a_break(present, is_break):
    assert bool(breaks(parse("(a, b=1, *, c=2)"), parse(present))) is is_break


@pytest.mark.parametrize("kind", FIELDS, ids=lambda kind: kind.__name__)
def test_fields(kind):
    assert set(FIELDS[kind].split()) <= {*dir(kind), *inspect.get_annotations(kind)}


def test_the_reference_has_every_name_and_field():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", REFERENCE))))
    assert {*lajax.__all__, *" ".join(FIELDS.values()).split()} <= words


@pytest.mark.parametrize("name", CALLABLES)
def test_the_reference_has_every_parameter_and_default(name):
    """A signature is given whole, or cut short and followed by a table of its parameters."""
    call, actual = (
        name.removeprefix("plots.").removeprefix("Result.").removeprefix("Surrogate."),
        signature(name),
    )
    if f"`{call}{actual}`" in REFERENCE:
        return
    table = re.search(rf"`{call}\([^`]*\.\.\.\)`.*?\n\n(\|.*?)\n\n", REFERENCE, re.DOTALL)
    assert table, f"docs/api.md lacks `{call}{actual}`."
    assert re.findall(r"^\| `(\w+)` \| (?:`(.+?)` )?\|", table[1], re.MULTILINE) == [
        (p.name, "" if p.default is p.empty else repr(p.default))
        for p in actual.parameters.values()
    ]
