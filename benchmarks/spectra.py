"""Cobaya's fast parameters, on CAMB's temperature spectrum: python -m benchmarks.spectra

A mock experiment has three cosmological parameters, a calibration and three foregrounds. lajax
fits it twice: approximating the spectrum, and approximating the whole likelihood.
"""

import argparse
import time
from typing import Any

import cobaya
import numpy as np
from cobaya.likelihood import Likelihood

MAX_MULTIPOLE, BIN_WIDTH = 629, 20
MULTIPOLES = np.arange(30, MAX_MULTIPOLE + 1)
SKY_FRACTION, NOISE = 0.6, 30.0
"""The noise is in D_l, in μK²."""
FOREGROUNDS = {
    "dust": (MULTIPOLES / 100) ** -0.6,
    "clustered": (MULTIPOLES / 500) ** 0.8,
    "sources": (MULTIPOLES / 500) ** 2,
}
TRUTH = {"logA": 3.05, "omch2": 0.12, "ombh2": 0.0224, "calibration": 1.0}
TRUTH |= {"dust": 100.0, "clustered": 60.0, "sources": 80.0}
PARAMETERS = {
    "logA": {"prior": [2.5, 3.5], "ref": 3.0, "proposal": 0.02, "drop": True},
    "As": {"value": "lambda logA: 1e-10 * np.exp(logA)", "derived": False},
    "omch2": {"prior": [0.08, 0.16], "ref": 0.125, "proposal": 0.003},
    "ombh2": {"prior": [0.017, 0.028], "ref": 0.022, "proposal": 0.0005},
    "H0": 67.5,
    "ns": 0.965,
    "tau": 0.055,
    "omegam": None,
    "calibration": {"prior": {"dist": "norm", "loc": 1, "scale": 0.005}},
    **{name: {"prior": [0, 300]} for name in FOREGROUNDS},
}


class MockSpectrum(Likelihood):
    """Gaussian band powers. The first call sets the data, with no noise added."""

    params = dict.fromkeys(["calibration", *FOREGROUNDS])
    data: Any = None

    def get_requirements(self) -> dict[str, Any]:
        return {"unlensed_Cl": {"tt": MAX_MULTIPOLE}}

    def logp(self, **p: Any) -> float:
        sky = self.provider.get_unlensed_Cl(ell_factor=True)["tt"][MULTIPOLES]
        sky = sky + sum(p[name] * shape for name, shape in FOREGROUNDS.items())
        bands = _binned(p["calibration"] ** 2 * sky)
        if MockSpectrum.data is None:
            modes = SKY_FRACTION * BIN_WIDTH * _binned(MULTIPOLES + 0.5)
            MockSpectrum.data = bands, (bands + NOISE) / np.sqrt(modes)
        observed, errors = MockSpectrum.data
        return -0.5 * np.sum(((bands - observed) / errors) ** 2)


def _binned(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.reshape(-1, BIN_WIDTH).mean(axis=1)


def _input() -> dict[str, Any]:
    light = {"lens_potential_accuracy": 0, "DoLensing": False, "num_massive_neutrinos": 0, "mnu": 0}
    return {
        "theory": {"camb": {"path": "global", "extra_args": light}},
        "likelihood": {"spectrum": MockSpectrum},
        "params": PARAMETERS,
        "debug": 30,  # Log warnings only.
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a short budget, to see that it runs")
    parser.add_argument("--spectrum-only", action="store_true", help="leave out the second fit")
    arguments = parser.parse_args()
    exact = cobaya.get_model(_input())
    exact.logpost(TRUTH)

    print("| Approximated | CAMB calls | Converged | Error of the log-posterior | CPU |")
    print("|---|--:|---|--:|--:|")
    fits = []
    for name, choice in [("The spectrum", None), ("The whole likelihood", False)]:
        options = {"seed": arguments.seed, "progress": False, "fast_parameters": choice}
        options |= {"max_evaluations": 12, "num_draws": 50} if arguments.quick else {}
        began = time.process_time()
        _, sampler = cobaya.run(_input() | {"sampler": {"lajax": options}}, no_mpi=True)
        seconds, result = time.process_time() - began, sampler.products()["result"]
        fits.append(sampler.samples().data[[*TRUTH, "omegam"]])
        some = sampler.samples().data[::100]
        errors = [exact.logpost(dict(x[list(TRUTH)])) + x.minuslogpost for _, x in some.iterrows()]
        figures = f"{result.converged} | {np.std(errors):.2g} | {seconds:.0f} s"
        print(f"| {name} | {result.num_evaluations} | {figures} |", flush=True)
        if arguments.spectrum_only:
            return
    spread, levels = fits[0].std(), [0.05, 0.95]
    means = ((fits[0].mean() - fits[1].mean()).abs() / spread).max()
    tails = ((fits[0].quantile(levels) - fits[1].quantile(levels)).abs() / spread).max(axis=None)
    print(f"\nThey differ by {means:.2f} sd in a mean and {tails:.2f} in a 5% or 95% quantile.")


if __name__ == "__main__":
    main()
