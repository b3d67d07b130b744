"""Every threshold of the verdict, with the reason for it. docs/verdict.md has the measurements.

A run is to have its means within 0.1 posterior standard deviations, and its 5% and 95% quantiles
within 0.2, Monte Carlo error included.
"""

# Warm-up's estimate of its own errors.

MEAN_AIM, QUANTILE_AIM = 0.045, 0.14
"""Standard deviations of those errors. With the Monte Carlo errors of 4,000 draws, 0.016 and 0.034,
the first leaves two to spare. The second is cautious as estimated: see the calibration."""
LOGDENSITY_AIM, MASS_AIM = 0.35, 0.06
"""The same for the log-density, and for the log of the evidence."""
PLAIN_DIM, LARGE_DIM = 5, 20
"""Past the first figure those two rise as √d, and past the second as d^¾. An error of spread s that
is shared among n independent directions moves each mean by about s / √n."""
MAX_LOGDENSITY_AIM = 0.7
"""Unless the model is a simulator. With twice this, a run at d = 50 had a mean 0.11 off."""
SLACK = 1.4
"""The estimates scatter from round to round, so a run is judged against this multiple of its aim.
It also limits the spread of the errors at held-out draws."""

# The model at held-out draws.

FIRST_DRAWS, ALL_DRAWS = 12, 25
"""The check ends after the first number of draws if they are decisive. Fewer cannot be judged."""
DECISIVE = 0.65
"""A spread of this share of its limit, at 12 draws, hides one above it once in twenty."""
MAX_IMPOSSIBLE = 1
"""An edge is only ever known to within a sliver, so one held-out draw may lie beyond it."""
NOISE_SLACK = 1.6
"""The spread of 12 noisy values exceeds this many times their true noise once in 400."""

# Mass that the draws may have missed.

MAX_MEAN_SHIFT, MAX_TAIL_SHIFT = 0.07, 0.015
"""How far a mean, in standard deviations, and the mass beyond a 5% quantile may move when the
check's evaluations join the fit. A Gaussian's quantile then moves by 0.15."""
MONTE_CARLO_ERRORS = 3.5
"""Allowed besides. Chance exceeds it in one comparison of 2,000."""
MIN_WEIGHTED_ESS = 200
"""Importance draws that are worth fewer have errors above those shifts, and can show none."""
MIN_COVERAGE, COVERAGE_DIM = 0.1, 12
"""Up to that dimension, importance draws from a mixture fitted to the particles must be this
efficient, or the particles have missed some of the surrogate's own mass. Runs that were right had
0.3 or more, and those that had lost the end of a thin ridge 0.06 or less."""
NEGLIGIBLE_LOG_MASS = 9.0
"""A mode this much lighter than the rest moves no mean by a hundredth of the distance to it."""
TOO_LOW = 2.0
"""A high evaluation that the surrogate puts this much lower is left out of the draws. It is four
times the limit on a held-out error."""
MANY_MODES = 4
"""If this many modes matter and signs of more were left, the list is taken to be incomplete."""

# The chains, or the importance weights that stand in for them.

MAX_RHAT, MIN_ESS = 1.01, 400
"""The limits of Vehtari et al. (2021) for reporting a posterior."""
MIN_IMPORTANCE_ESS = 1200
"""A quantile's Monte Carlo error is then 0.06, so that the worst of 20 is within 0.2."""
MAX_PARETO_K = 0.7
"""The limit of Vehtari et al. (2024), past which a few unseen weights may decide the estimate."""

# The model itself.

MAX_ACCIDENTS, ACCIDENT_RATE = 2, 0.02
"""Random failures that are no more and no commoner than this hide no edge."""
PENALTY_LIKE = -10.0
"""A likelihood that is meant to be flat is about 0. One that is flat below this is a floor."""
MAX_DERIVED_ERROR = 0.2
"""In a derived quantity's posterior standard deviations. Errors of this size that change sign from
draw to draw widen its posterior by a fiftieth."""
