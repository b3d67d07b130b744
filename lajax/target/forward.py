"""A model in two parts: an expensive simulator, and a cheap density of its output."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lajax.target.observations import default_inputs


@dataclass(frozen=True)
class ForwardModel:
    """Approximate a simulator's outputs instead of the log-density.

    Outputs are usually far smoother than the log-density built from them, so the same accuracy
    takes fewer calls. Use it wherever lajax takes a model.

    Parameters
    ----------
    simulate
        The expensive black box, ``inputs(position) -> output``: an array, a pandas or xarray
        object, or dicts and tuples of these. An entry that is not finite means zero density there,
        unless it is NaN at every point and `logdensity_fn` skips it.
    logdensity_fn
        ``(position, output) -> log-density``. Cheap, traceable by JAX, and never approximated.
        `Observations` makes one from data.
    inputs
        ``position ->`` the part that `simulate` reads, traceable by JAX. Parameters it leaves
        out, such as noise levels, cost no calls. By default, the whole position, less any
        parameter that `Observations` names as an sd.

    Examples
    --------
    >>> model = ForwardModel(
    ...     simulate=lambda rate: np.exp(-rate * times),
    ...     logdensity_fn=lambda p, y: norm.logpdf(data, y, jnp.exp(p["log_noise"])).sum(),
    ...     inputs=lambda p: p["rate"],
    ... )
    """

    simulate: Callable[[Any], Any]
    logdensity_fn: Callable[[Any, Any], Any]
    inputs: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("simulate", "logdensity_fn", "inputs"):
            function = getattr(self, name)
            if not callable(function) and not (name == "inputs" and function is None):
                raise TypeError(f"ForwardModel's {name} must be a function; got {function!r}.")
        if self.inputs is None:
            object.__setattr__(self, "inputs", default_inputs(self.logdensity_fn))
