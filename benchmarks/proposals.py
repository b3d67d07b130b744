"""Which proposal gives `sample` the most ESS a second? python -m benchmarks.proposals"""

import argparse
import time
from dataclasses import replace

import numpy as np
from lajax.sampler.search.starts import find_modes

from benchmarks.problems import load
from lajax.kernel.proposals import MALA, OPTIMAL_STEP, Proposal, RandomWalk
from lajax.models.evaluator import Evaluator
from lajax.results.diagnostics import measure_mixing
from lajax.sampler.chains.chains import Chains
from lajax.sampler.learning.loop import Learner
from lajax.sampler.posterior import Posterior
from lajax.sampler.search.opening import evaluate_starts
from lajax.sampler.threads import single_blas_thread
from lajax.target.density import Density
from lajax.target.layout import Layout

STEP_FACTORS = (0.5, 0.75, 1.0)  # of the best step on a Gaussian; the best of them is reported
OPTIMAL_MALA_STEP = 1.65  # times d ** (-1/6)
NUM_DRAWS = 2000


def warmed_up(name: str) -> Chains:
    """The chains that `sample` would run, with refinement off so that only steps are timed."""
    target, rng = load(name), np.random.default_rng(0)
    layout, limit = Layout.of(target.start), np.full(target.dimension, np.inf)
    with Evaluator(target.logdensity, layout) as evaluator:
        posterior = Posterior(Density(layout), -limit, limit, evaluator)
        posterior, starts = evaluate_starts(posterior, target.start[None])
        mode = find_modes(posterior, starts, target.scale, batch_size=8)[0]
        learner = Learner(rng, posterior, batch_size=8, tolerance=0.3, patience=2000)
        state, cloud, _ = learner.improve(learner.init(mode.whitening), learner.tolerance)
    return Chains(rng, state.emulator, cloud, num_chains=4)


def ess_per_second(chains: Chains, proposal: Proposal) -> float:
    chains.algorithm = replace(chains.algorithm, proposal=proposal)
    chains.sample(1, lambda *_: None)  # compiles
    started = time.process_time()
    draws, _ = chains.sample(NUM_DRAWS, lambda *_: None)
    seconds = time.process_time() - started
    return measure_mixing(draws).least_ess / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    is_quick = parser.parse_args().quick
    print("| Problem | Mixture | MALA | Random walk |\n| --- | --- | --- | --- |")
    for name in ["skewed_2"] if is_quick else ["skewed_2", "twisted_5", "skewed_10"]:
        with single_blas_thread():
            chains = warmed_up(name)
            dim, factors = chains.posterior.dim, STEP_FACTORS[-1:] if is_quick else STEP_FACTORS
            families: list[list[Proposal]] = [
                [chains.algorithm.proposal],
                [MALA(factor * OPTIMAL_MALA_STEP / dim ** (1 / 6)) for factor in factors],
                [RandomWalk(factor * OPTIMAL_STEP / dim**0.5) for factor in factors],
            ]
            rates = [max(ess_per_second(chains, each) for each in family) for family in families]
        print(f"| {name} |", *(f"{rate:,.0f} |" for rate in rates), flush=True)


if __name__ == "__main__":
    main()
