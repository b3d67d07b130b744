"""Compare exact MCMC, the paper's Table 1 and `lajax.sample` on the aquifer."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.paper import report
from benchmarks.paper.aquifer import exact, figures, model, runs
from benchmarks.paper.aquifer.elements import Array
from benchmarks.paper.workspace import Record, Workspace, from_command_line
from lajax.results.diagnostics import measure_mixing

EXACT_STEPS = {"paper": 100_000, "tuned": 500_000}
# A Table 1 chain stops at the calls that the paper's headline allows, or after this many steps.
MAX_CALLS, MAX_STEPS = 5000, 100_000
# The proposal and whether safeguards are on, for each pass through Table 1.
VARIANTS = (("paper", False), ("tuned", False), ("tuned", True))
SEEDS = (0, 1, 2)
# Draws a chain: the default, and enough to pass the ESS of the tuned exact chain.
DEFAULT_DRAWS, MANY_DRAWS = 1000, 5000


def run_exact(workspace: Workspace, mode: Array, proposals: dict[str, Array]) -> dict[str, Record]:
    found = {}
    for name, num_steps in ({"tuned": 500} if workspace.quick else EXACT_STEPS).items():
        chain = exact.exact_chain(workspace, name, mode, proposals[name], num_steps)
        steps = np.arange(1, num_steps + 1)
        found[f"Exact, {name}"] = chain | {"steps": steps, "calls": steps}
    return found


def run_table(workspace: Workspace, mode: Array, proposals: dict[str, Array]) -> dict[str, Record]:
    found = {}
    for name, safeguards in VARIANTS:
        for row in runs.TABLE_1:
            label = f"p = {row.degree}, {name}" + safeguards * ", safeguards"
            found[label] = workspace.stage(
                f"aquifer-table-{row.degree}-{name}-{safeguards}",
                partial(
                    runs.table_run, row, mode, proposals[name], safeguards, MAX_CALLS, MAX_STEPS
                ),
            )
    return found


def run_sample(workspace: Workspace) -> dict[str, Record]:
    cases = [("outputs", DEFAULT_DRAWS, seed) for seed in SEEDS]
    cases += [("outputs", MANY_DRAWS, 0)]
    cases += product(["log-likelihood"], [DEFAULT_DRAWS], SEEDS)
    found = {}
    for kind, num_draws, seed in cases[:1] if workspace.quick else cases:
        found[f"sample, {kind}, {num_draws} draws, seed {seed}"] = workspace.stage(
            f"aquifer-sample-{kind}-{num_draws}-{seed}",
            partial(runs.sample_run, seed, num_draws, on_outputs=kind == "outputs"),
        )
    return found


def with_ess(run: Record, num_lengths: int) -> Record:
    """Add the worst coordinate's bulk ESS, for the whole run, its first half, and so on."""
    lengths = run["positions"].shape[1] // 2 ** np.arange(num_lengths)[::-1]
    ess = [measure_mixing(run["positions"][:, :length]).ess_bulk.min() for length in lengths]
    return run | {"ess": np.array(ess), "ess_calls": run["calls"][lengths - 1]}


def describe(name: str, run: Record, reference: Array) -> dict[str, str]:
    draws = run["positions"].reshape(-1, model.NUM_TERMS)
    mean_errors = (draws.mean(0) - reference.mean(0)) / reference.std(0)
    spreads = draws.std(0) / reference.std(0)
    moved = np.diff(run["positions"], axis=1).any(axis=-1)
    # A Table 1 chain's first evaluation is the mode.
    depth = (
        f"{run['evaluated'][0] - np.median(run['evaluated']):,.0f}" if "evaluated" in run else ""
    )
    return {
        "Run": name,
        "Steps": f"{run['steps'][-1]:,}",
        "Calls": f"{run['calls'][-1]:,}",
        "Moves": f"{moved.mean():.2%}",
        "ESS": f"{run['ess'][-1]:,.0f}",
        "Error in means": f"{np.abs(mean_errors).max():.2f}",
        "Spread": f"{spreads.min():.2f}–{spreads.max():.2f}",
        "Depth of calls": depth,
        "Converged": str(run.get("converged", "")),
        "CPU": f"{run['cpu_seconds']:.0f} s",
    }


def main() -> None:
    with from_command_line(__doc__) as workspace:
        mode, covariance = exact.laplace_approximation()
        proposals = {
            "paper": exact.PAPER_STEP_SIZE * np.eye(model.NUM_TERMS),
            "tuned": exact.tuned_step(covariance),
        }
        named = run_exact(workspace, mode, proposals)
        if not workspace.quick:
            named |= run_table(workspace, mode, proposals)
        named |= run_sample(workspace)
        named = {name: with_ess(run, 1 if workspace.quick else 4) for name, run in named.items()}

        [reference] = named[figures.REFERENCE]["positions"]
        widths = np.sqrt(np.linalg.eigvalsh(np.cov(reference.T)))
        print(f"Standard deviations along the posterior's axes: {widths.round(3)}\n")
        report.print_table([describe(name, run, reference) for name, run in named.items()])
        report.save(figures.marginals(named), workspace.figures / "paper-aquifer-marginals.png")
        report.save(figures.costs(named), workspace.figures / "paper-aquifer-costs.png")


if __name__ == "__main__":
    main()
