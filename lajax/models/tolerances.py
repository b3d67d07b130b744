"""How far a deterministic model's value may be from a recorded one, entry by entry.

`recorded` is one value, flattened, and `table` holds all the finite recorded values as its rows.
"""

import numpy as np

# Differences put down to rounding, as a share of an output's spread over the table and of the
# largest output. Larger forgives another machine or thread count; smaller catches a subtler change.
SPREAD_TOLERANCE = 1e-5
FLOAT64_TOLERANCE = 1e-11
FLOAT32_TOLERANCE = 1e-5

# Differences too small to move a posterior. Larger forgives a looser solver; smaller catches a
# smaller change. A shift of 0.2 sd changes the log-density at a typical draw by about 0.15.
HARMLESS_LOGDENSITY = 0.03
# The same as a share of the log-density's spread, which is large where no draws will be.
HARMLESS_DEPTH_SHARE = 1e-3
# The same for a simulator's output, as a share of its distance to the nearest quarter of the table.
HARMLESS_OUTPUT_SHARE = 0.05
# An output that hardly varies, such as one that has decayed, is judged by this share of the others.
SOLVER_TOLERANCE = 1e-4
# A number with at most `TEXT_DIGITS` digits has been through a text file, and is trusted to six.
TEXT_DIGITS, TEXT_TOLERANCE = 9, 1e-5


def rounding(recorded: np.ndarray, returned: np.ndarray, table: np.ndarray) -> np.ndarray:
    """What the same code may differ by, on another machine or with other threads."""
    # Magnitude alone would hide any change in a log-density that carries a huge constant.
    spread = np.median(np.abs(table - recorded), axis=0)
    largest = np.abs(recorded).max()
    scale = np.where(spread > 0, np.minimum(spread, largest), np.abs(recorded))
    is_float32 = _fits_float32(recorded) and _fits_float32(returned)
    precision = FLOAT32_TOLERANCE if is_float32 else FLOAT64_TOLERANCE
    return SPREAD_TOLERANCE * scale + precision * largest


def harmless(recorded: np.ndarray, table: np.ndarray, is_logdensity: bool) -> np.ndarray:
    """What values from elsewhere may differ by, such as a text file or another solver setting."""
    spread = np.quantile(np.abs(table - recorded), 0.25, axis=0, method="higher")
    is_text = np.array([float(f"{x:.{TEXT_DIGITS}g}") == x for x in recorded])
    digits_lost = TEXT_TOLERANCE * np.abs(recorded) * is_text
    if is_logdensity:
        return digits_lost + HARMLESS_LOGDENSITY + HARMLESS_DEPTH_SHARE * spread
    scale = spread.max() or np.abs(recorded).max()
    return digits_lost + HARMLESS_OUTPUT_SHARE * spread + SOLVER_TOLERANCE * scale


def _fits_float32(value: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.all(value.astype(np.float32) == value))
