"""Fit the Lotka-Volterra equations to 21 years of lynx and hare pelt counts.

The data are the Hudson's Bay Company's counts for 1900-1920, in thousands of pelts.
"""

import numpy as np
from scipy.integrate import odeint
from scipy.stats import lognorm

import lajax

YEARS = np.arange(1900, 1921)
# fmt: off
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
# fmt: on

# Rates are per year. Each prior is log-normal, and a factor of e either side of its guess is 1 sd.
GUESS = {
    "hare_birth": 0.7,
    "predation": 0.03,
    "lynx_death": 0.7,
    "lynx_growth": 0.03,
    "hare_1900": 30.0,
    "lynx_1900": 4.0,
    "hare_noise": 0.3,
    "lynx_noise": 0.3,
}


def simulate(p: dict) -> dict:
    """The black box: the log of both populations, in each year."""

    def growth_rates(log_populations: np.ndarray, year: float) -> list[float]:
        hare, lynx = np.exp(log_populations)
        return [p["hare_birth"] - p["predation"] * lynx, p["lynx_growth"] * hare - p["lynx_death"]]

    log_hare, log_lynx = odeint(growth_rates, np.log([p["hare_1900"], p["lynx_1900"]]), YEARS).T
    return {"log_hare": log_hare, "log_lynx": log_lynx}


if __name__ == "__main__":
    # The solver is not given the two noise levels, so they cost no model calls.
    observed = lajax.Observations(
        {"log_hare": np.log(HARE), "log_lynx": np.log(LYNX)},
        sd={"log_hare": "hare_noise", "log_lynx": "lynx_noise"},
        labels=YEARS,
    )
    prior = {name: lognorm(1, scale=guess) for name, guess in GUESS.items()}
    result = lajax.sample(0, lajax.ForwardModel(simulate, observed), prior=prior)
    print(result.summary())
    print(f"\n{result.identifiability}")
    print(f"\nThe ODE was solved {result.num_evaluations} times.")
