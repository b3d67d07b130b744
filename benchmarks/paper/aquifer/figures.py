"""The pictures of the aquifer. `named` holds runs under the names that the table gives them."""

from typing import Any

import numpy as np

from benchmarks.paper import report
from benchmarks.paper.workspace import Record

REFERENCE = "Exact, tuned"
# The runs that are drawn, and how. The others are in the table only.
STYLES = {
    REFERENCE: "k-",
    "Exact, paper": "k:",
    "p = 1, paper": "C1:",
    "p = 2, paper": "C2:",
    "p = 3, paper": "C0:",
    "p = 1, tuned, safeguards": "C1-",
    "p = 2, tuned, safeguards": "C2-",
    "p = 3, tuned, safeguards": "C0-",
    "sample, log-likelihood, 1000 draws, seed 0": "C4-",
    "sample, outputs, 5000 draws, seed 0": "C3-",
}
MARGINALS = ("p = 3, paper", "p = 3, tuned, safeguards", "sample, outputs, 5000 draws, seed 0")


def marginals(named: dict[str, Record]) -> Any:
    """Each coefficient's density by a few methods, over the reference's."""
    figure, axes = report.panels(3, 3, height=6)
    for index, ax in enumerate(axes.flat):
        reference = named[REFERENCE]["positions"][..., index].ravel()
        edges = reference.mean() + reference.std() * np.linspace(-4.5, 4.5, 37)
        heights, *_ = ax.hist(reference, edges, density=True, color="0.8", label=REFERENCE)
        for name in filter(named.get, MARGINALS):
            draws = named[name]["positions"][..., index].ravel()
            # Draws outside the picture still count, so a lost chain shows as missing mass.
            density = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges))
            ax.plot((edges[1:] + edges[:-1]) / 2, density, STYLES[name], lw=1.2, label=name)
        ax.set(xlabel=f"κ{chr(ord('₁') + index)}", yticks=[], ylim=(0, 1.4 * heights.max()))
    _add_legend(figure, ax, "outside upper center", ncols=4)
    return figure


def costs(named: dict[str, Record]) -> Any:
    """Calls against steps, and ESS against calls."""
    figure, [[calls, ess]] = report.panels(1, 2, height=4.6)
    for name in filter(named.get, STYLES):
        run = named[name]
        calls.loglog(run["steps"], run["calls"], STYLES[name], label=name)
        ess.loglog(run["ess_calls"], run["ess"], STYLES[name], marker=".")
    calls.set(xlabel="steps", ylabel="calls")
    ess.set(xlabel="calls", ylabel="effective sample size")
    _add_legend(figure, calls, "outside lower center", ncols=3)
    return figure


def _add_legend(figure: Any, ax: Any, place: str, ncols: int) -> None:
    figure.legend(
        *ax.get_legend_handles_labels(), loc=place, ncols=ncols, frameon=False, fontsize=9
    )
