"""A Ricker population model, observed by Poisson counts, and its synthetic likelihood.

The parameters are the log growth rate, the counts per unit of population and the process noise.
The likelihood is a Gaussian fitted to thirteen statistics of simulated series.
"""

import numpy as np

TRUTH = np.array([3.8, 10.0, 0.3])
BOUNDS = np.array([3.0, 4.0, 0.0]), np.array([5.0, 20.0, 0.8])
NUM_STEPS = 50
NUM_SERIES = 50  # for one estimate: it leaves a noise of about 1.3 where the posterior is
NUM_LAGS = 6


def simulate(rng: np.random.Generator, position: np.ndarray, count: int) -> np.ndarray:
    """`count` series of counts, one a row."""
    log_growth, visibility, process_sd = position
    logs = log_growth + process_sd * rng.standard_normal((NUM_STEPS, count))
    previous = np.zeros(count)
    for row in logs:
        row += previous - np.exp(previous)
        previous = row
    return rng.poisson(visibility * np.exp(logs.T)).astype(float)


OBSERVED = simulate(np.random.default_rng(0), TRUTH, 1)
_STEPS = np.sort(np.diff(OBSERVED[0]))
_CUBIC_FIT = np.linalg.pinv((_STEPS / _STEPS.std())[:, None] ** [1, 2, 3]).T


def statistics(series: np.ndarray) -> np.ndarray:
    """The mean, the number of zeros, autocovariances, and the coefficients of two regressions.

    One is a cubic of the sorted steps on the observed ones, and one is a quadratic autoregression.
    """
    means = series.mean(1)
    centred = series - means[:, None]
    autocovariances = [
        np.vecdot(centred[:, lag:], centred[:, : NUM_STEPS - lag]) / NUM_STEPS
        for lag in range(NUM_LAGS)
    ]
    cubic = np.sort(np.diff(series)) @ _CUBIC_FIT
    roots = series**0.3
    design = np.stack([roots[:, :-1], roots[:, :-1] ** 2], axis=1)
    gram = design @ design.mT + 1e-9 * np.eye(2)  # a population that dies out has no fit
    quadratic = np.linalg.solve(gram, design @ roots[:, 1:, None])[..., 0]
    return np.column_stack([means, (series == 0).sum(1), *autocovariances, cubic, quadratic])


_OBSERVED_STATISTICS = statistics(OBSERVED)
# The number of zeros may be the same in every series, so it gets the variance of rounding.
_ROUNDING = np.diag(np.arange(_OBSERVED_STATISTICS.size) == 1) / 12


def estimate(rng: np.random.Generator, position: np.ndarray) -> tuple[float, float]:
    """The log-likelihood, and its standard deviation from each series' influence on it.

    That understates the noise by a fifth. With so few series for so many statistics, the jackknife
    would overstate it by two fifths, and the bootstrap about twofold.
    """
    simulated = statistics(simulate(rng, position, NUM_SERIES))
    mean, covariance = simulated.mean(0), np.cov(simulated.T) + _ROUNDING
    factor = np.linalg.cholesky(covariance)
    white = np.linalg.solve(factor, (np.vstack([_OBSERVED_STATISTICS, simulated]) - mean).T).T
    gap, spread = white[0], white[1:]
    value = -0.5 * gap @ gap - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
    along = spread @ gap
    influences = along + 0.5 * along**2 - 0.5 * np.vecdot(spread, spread)
    return float(value), float(influences.std(ddof=1) / np.sqrt(NUM_SERIES))
