"""Five posteriors from posteriordb, as NumPy black boxes on unconstrained coordinates.

The models, data and reference draws (10,000 each, from long NUTS runs) are the work of the Stan
developers and contributors: https://github.com/stan-dev/posteriordb, BSD-3. The data and draws
are read from a checkout; these were written against commit 28f8d3d.
"""

import json
import math
import zipfile
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.special import expit, log_expit, logit

from benchmarks.problems.problem import Problem

ODE_TOLERANCE = 1e-8  # tight enough that solver noise is invisible in the log-density
MAX_LOG_POPULATION = 50.0  # keeps the rates finite for absurd parameters
MIN_CONCENTRATION = 1e-12  # the solver can undershoot zero


def kilpisjarvi(checkout: Path) -> Problem:
    """A temperature trend: intercept, slope and log noise, the first two correlated at -0.99999."""
    data = _data(checkout, "kilpisjarvi_mod")
    years, temperatures = np.array(data["x"]), np.array(data["y"])

    def logdensity(position: np.ndarray) -> float:
        intercept, slope, log_noise = position
        return float(
            _normal_errors(temperatures - intercept - slope * years, log_noise)
            + _normal(intercept, data["pmualpha"], data["psalpha"])
            + _normal(slope, data["pmubeta"], data["psbeta"])
            + log_noise
        )

    draws = _draws(checkout, "kilpisjarvi_mod-kilpisjarvi")
    return Problem(
        "kilpisjarvi",
        logdensity,
        start=np.array([9.0, 0.0, 0.0]),
        scale=np.array([100.0, 0.03, 1.0]),
        reference=np.column_stack([draws["alpha"], draws["beta"], np.log(draws["sigma"])]),
    )


def one_compartment(checkout: Path) -> Problem:
    """A drug's absorption and saturating elimination: the logs of k_a, K_m, V_m and the noise."""
    data = _data(checkout, "one_comp_mm_elim_abs")
    times, log_measured = np.array([0.0, *data["times"]]), np.log(data["C_hat"])

    def change(state: np.ndarray, time: float, k_a: float, k_m: float, v_m: float) -> float:
        concentration = state.item()
        absorbed = data["D"] * k_a * math.exp(-k_a * time)
        eliminated = v_m * concentration / (k_m + abs(concentration))
        return (absorbed - eliminated) / data["V"]

    def logdensity(position: np.ndarray) -> float:
        parameters = np.exp(position)
        constants = tuple(parameters[:3].tolist())
        path = odeint(change, 0.0, times, constants, rtol=ODE_TOLERANCE, atol=ODE_TOLERANCE / 100)
        log_predicted = np.log(path[1:, 0].clip(min=MIN_CONCENTRATION))
        return float(
            _normal_errors(log_measured - log_predicted, position[3])
            + _cauchy(parameters, 1.0)
            + position.sum()
        )

    draws = _draws(checkout, "one_comp_mm_elim_abs-one_comp_mm_elim_abs")
    return Problem(
        "one_compartment",
        logdensity,
        start=np.log([1.0, 1.0, 1.0, 0.3]),
        scale=np.ones(4),
        reference=np.log(np.column_stack([draws[k] for k in ("k_a", "K_m", "V_m", "sigma")])),
    )


def garch(checkout: Path) -> Problem:
    """GARCH(1, 1) with flat priors: mu, log alpha0, logit alpha1, logit(beta1 / (1 - alpha1))."""
    data = _data(checkout, "garch")
    returns = np.array(data["y"])

    def logdensity(position: np.ndarray) -> float:
        mu, log_alpha0, logits = position[0], position[1], position[2:]
        alpha1, beta1 = expit(logits[0]), float(expit(-logits[0]) * expit(logits[1]))
        squares = (returns - mu) ** 2
        history = [data["sigma1"] ** 2]
        for innovation in (np.exp(log_alpha0) + alpha1 * squares[:-1]).tolist():
            history.append(innovation + beta1 * history[-1])
        variances = np.array(history)
        log_jacobian = log_alpha0 + log_expit(logits).sum() + log_expit(-logits) @ [2, 1]
        return float(log_jacobian - 0.5 * np.sum(np.log(variances) + squares / variances))

    draws = _draws(checkout, "garch-garch11")
    fractions = np.column_stack([draws["alpha1"], draws["beta1"] / (1 - draws["alpha1"])])
    return Problem(
        "garch",
        logdensity,
        start=np.array([4.0, 0.0, 0.0, 0.0]),
        scale=np.ones(4),
        reference=np.column_stack([draws["mu"], np.log(draws["alpha0"]), logit(fractions)]),
    )


def autoregression(checkout: Path) -> Problem:
    """An AR(5) series: the intercept, five coefficients and the log noise."""
    data = _data(checkout, "arK")
    windows = np.lib.stride_tricks.sliding_window_view(data["y"], data["K"] + 1)
    present, past = windows[:, -1], windows[:, -2::-1].copy()

    def logdensity(position: np.ndarray) -> float:
        intercept, coefficients, log_noise = position[0], position[1:-1], position[-1]
        return float(
            _normal_errors(present - intercept - past @ coefficients, log_noise)
            + _normal(position[:-1], 0.0, 10.0)
            + _cauchy(np.exp(log_noise), 2.5)
            + log_noise
        )

    draws = _draws(checkout, "arK-arK")
    return Problem(
        "autoregression",
        logdensity,
        start=np.append(np.zeros(6), -1.0),
        scale=np.full(7, 0.5),
        reference=np.column_stack([draws["alpha"], draws["beta"], np.log(draws["sigma"])]),
    )


def lotka_volterra(checkout: Path) -> Problem:
    """Hares and lynxes: the logs of four rates, two initial populations and two noise levels."""
    # Imported here so that the other problems load without the seconds that JAX takes.
    import jax.numpy as jnp

    from lajax.target.forward import ForwardModel

    data = _data(checkout, "hudson_lynx_hare")
    years, log_pelts = np.array([0.0, *data["ts"]]), np.log([data["y_init"], *data["y"]])
    rate_means, rate_deviations = np.tile([1.0, 0.05], 2), np.tile([0.5, 0.05], 2)

    def simulate(inputs: np.ndarray) -> np.ndarray:
        rates = tuple(np.exp(inputs[:4]).tolist())
        return odeint(_growth, inputs[4:], years, rates, rtol=ODE_TOLERANCE, atol=ODE_TOLERANCE)

    def logdensity(position: Any, log_populations: Any, xp: ModuleType) -> Any:
        log_rates, log_initial, log_noise = position[:4], position[4:6], position[6:]
        return (
            _normal_errors(log_pelts - log_populations, log_noise, xp)
            + _normal(xp.exp(log_rates), rate_means, rate_deviations)
            + log_rates.sum()
            + _normal(log_initial, math.log(10), 1.0)
            + _normal(log_noise, -1.0, 1.0)
        )

    draws = _draws(checkout, "hudson_lynx_hare-lotka_volterra")
    return Problem(
        "lotka_volterra",
        lambda position: float(logdensity(position, simulate(position[:6]), np)),
        start=np.log([0.7, 0.04, 0.7, 0.03, 30.0, 4.0, 0.4, 0.4]),
        scale=np.full(8, 0.3),
        reference=np.log(np.hstack([draws["theta"], draws["z_init"], draws["sigma"]])),
        forward_model=ForwardModel(
            simulate, partial(logdensity, xp=jnp), inputs=lambda position: position[:6]
        ),
    )


def _growth(
    logs: np.ndarray, _time: float, alpha: float, beta: float, gamma: float, delta: float
) -> tuple[float, float]:
    """The Lotka-Volterra equations, for the logs of the populations."""
    log_hares, log_lynxes = logs.tolist()
    hares = math.exp(min(log_hares, MAX_LOG_POPULATION))
    lynxes = math.exp(min(log_lynxes, MAX_LOG_POPULATION))
    return alpha - beta * lynxes, delta * hares - gamma


# Log-densities, summed, without the terms that do not depend on the parameters.


def _normal(values: Any, mean: Any, deviation: Any) -> Any:
    return -0.5 * (((values - mean) / deviation) ** 2).sum()


def _normal_errors(residuals: Any, log_noise: Any, xp: ModuleType = np) -> Any:
    return _normal(residuals, 0.0, xp.exp(log_noise)) - len(residuals) * log_noise.sum()


def _cauchy(values: np.ndarray, width: float) -> float:
    return -np.log1p((values / width) ** 2).sum()


def _data(checkout: Path, name: str) -> dict[str, Any]:
    return _unzip(checkout, "data/data", name)


def _draws(checkout: Path, posterior: str) -> dict[str, np.ndarray]:
    """Each parameter's draws, of shape (n, size), with the chains joined."""
    chains = _unzip(checkout, "reference_posteriors/draws/draws", posterior)
    columns: dict[str, list[np.ndarray]] = {}
    for element in chains[0]:  # "beta[1]", "beta[2]", ...
        column = np.concatenate([chain[element] for chain in chains])
        columns.setdefault(element.partition("[")[0], []).append(column)
    return {parameter: np.column_stack(parts) for parameter, parts in columns.items()}


def _unzip(checkout: Path, folder: str, name: str) -> Any:
    path = checkout / "posterior_database" / folder / f"{name}.json.zip"
    if not path.is_file():
        raise FileNotFoundError(f"{checkout} is not a posteriordb checkout: {path} is missing.")
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(f"{name}.json"))
