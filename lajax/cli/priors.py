"""A parameter's prior as the file writes it. The text is parsed, and never evaluated."""

import ast
import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from lajax.cli.errors import InputError, suggestion
from lajax.cli.text import tidy

FORMS = 'a range such as [0, 1], a distribution such as "norm(0, 1)", or a fixed number'
# Other libraries' names, which are too far from SciPy's to be suggested by their spelling.
SCIPY_NAMES = {"gaussian": "norm", "exponential": "expon", "student_t": "t"}


class Prior(NamedTuple):
    """`family` is "fixed", "range", "periodic", or a name in `scipy.stats`."""

    name: str
    family: str
    arguments: tuple[float, ...]
    keywords: dict[str, float]

    @property
    def is_fixed(self) -> bool:
        return self.family == "fixed"

    def quantile(self, levels: Any) -> np.ndarray:
        if self.family in ("fixed", "range", "periodic"):
            return np.interp(levels, [0, 1], [self.arguments[0], self.arguments[-1]])
        return self.distribution().ppf(levels)

    def distribution(self) -> Any:
        from scipy import stats  # It takes a second, which `status` should not wait for.

        family = getattr(stats, self.family, None)
        if isinstance(family, stats.rv_discrete):
            raise _refused(self.name, "is discrete, and lajax samples continuous parameters only.")
        if not isinstance(family, stats.rv_continuous):
            known = [name for name, x in vars(stats).items() if isinstance(x, stats.rv_continuous)]
            meant = SCIPY_NAMES.get(self.family.lower(), self.family)
            hint = suggestion(meant, [*known, "periodic"])
            raise _refused(self.name, f"names {self.family!r}, which scipy.stats lacks.{hint}")
        with contextlib.suppress(TypeError, ValueError, ArithmeticError), np.errstate(all="ignore"):
            frozen = family(*self.arguments, **self.keywords)
            if np.isfinite(frozen.median()):
                return frozen
        usage = ", ".join(filter(None, [family.shapes, "loc=0, scale=1"]))
        raise _refused(self.name, f"has arguments that {self.family}({usage}) does not accept.")


def parse(name: str, written: Any) -> Prior:
    try:
        family, arguments, keywords = _parts(written)
        if not all(type(x) in (int, float) and x == x for x in (*arguments, *keywords.values())):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise _refused(name, f"must be {FORMS}; got {written!r}.") from None
    if family == "uniform" and not keywords:
        family = "range"
    if family in ("range", "periodic"):
        is_pair = len(arguments) == 2 and not keywords and all(map(math.isfinite, arguments))
        if not is_pair or arguments[0] >= arguments[1]:
            raise _refused(name, f"needs two finite limits, the lower first; got {written!r}.")
    if family == "fixed" and not (len(arguments) == 1 and math.isfinite(arguments[0])):
        raise _refused(name, f"must be one finite number; got {written!r}.")
    return Prior(name, family, tuple(arguments), keywords)


def _parts(written: Any) -> tuple[str, list, dict]:
    if isinstance(written, str):
        node = ast.parse(tidy(written).replace("−", "-"), mode="eval").body
        if isinstance(node, ast.Call):
            family = ast.unparse(node.func).removeprefix("scipy.").removeprefix("stats.")
            if not family.isidentifier():
                raise ValueError
            keywords = {str(each.arg): _literal(each.value) for each in node.keywords}
            return family.lower(), list(map(_literal, node.args)), keywords
        written = ast.literal_eval(node)
    return ("range", written, {}) if isinstance(written, list) else ("fixed", [written], {})


def _literal(node: ast.expr) -> Any:
    text = ast.unparse(node)
    return float(text) if text in ("inf", "-inf") else ast.literal_eval(node)


def _refused(name: str, reason: str) -> InputError:
    return InputError(f"In [parameters], {name!r} {reason}")
