"""The user's posterior as `sample` sees it: float64 batches on the host, in its own coordinates.

Here a *position* is a vector in `Posterior.coordinates`, and a log-density includes their Jacobian.
Whatever is in the user's units has "user" in its name.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import chi2

from lajax.models.outputs import failed_rows
from lajax.sampler.driver import Table
from lajax.sampler.stages import BudgetSpent, Request, Stage
from lajax.target.coordinates import LOG, Box, Coordinates
from lajax.target.density import Density

MANY_INPUTS = 12
"""Past this, the d²/2 terms of a quadratic cost a simulator more calls than they save."""


class Data(NamedTuple):
    """Evaluations, one a row."""

    user_positions: Float[np.ndarray, "n full"]
    positions: Float[np.ndarray, "n d"]
    inputs: Float[np.ndarray, "n inputs"]
    values: Float[np.ndarray, "n *output"]
    logdensities: Float[np.ndarray, " n"]
    sds: Float[np.ndarray, "n ..."]
    """The noise that the model stated for `values`, or NaN."""
    gradients: Float[np.ndarray, "n outputs inputs"]
    """Of the flattened `values` by `inputs`. NaN where absent; of size zero if there are none."""

    @property
    def failed(self) -> Bool[np.ndarray, " n"]:
        return failed_rows(self.values)

    @property
    def best(self) -> Float[np.ndarray, " d"]:
        return self.positions[self.logdensities.argmax()]

    def select(self, rows: Any) -> "Data":
        return Data(*(column[rows] for column in self))

    def join(self, other: "Data") -> "Data":
        shape = max(self.gradients.shape[1:], other.gradients.shape[1:])
        parts = [
            data
            if data.gradients.size
            else data._replace(gradients=np.full((len(data.values), *shape), np.nan))
            for data in (self, other)
        ]
        return Data(*(np.concatenate(pair) for pair in zip(*parts, strict=True)))


class Irregularities(NamedTuple):
    """The ways in which the model has been seen not to be a smooth function of position."""

    noise: float = 0.0
    """The scatter of its log-density between points too close together for that to change."""
    is_random: bool = False
    """Whether it scatters at the very same point, so that a repeat is worth a call."""
    states_noise: bool = False
    floor: Any = None
    """A value that it returns in place of -inf."""
    fails_at_random: bool = False
    wrong_gradients: str = ""
    """How its derivatives disagree with its values, if they do. They are then left out."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """A density, coordinates for it, and the evaluations so far."""

    density: Density
    coordinates: Coordinates
    evaluator: Table
    sources: Int[np.ndarray, " inputs"] | None = None
    """For each of a ForwardModel's `inputs`, the parameter that it is a copy of, or -1."""
    extent: Float[np.ndarray, " d"] | None = None
    """The prior's standard deviations in the coordinates that searches use, if it has them."""
    irregularities: Irregularities = Irregularities()
    reserve: float = 0
    """Calls of the budget that are kept back for the final check; inf if none is worth making."""

    @property
    def affordable(self) -> float:
        return (
            0
            if self.reserve >= self.evaluator.remaining
            else self.evaluator.remaining - self.reserve
        )

    @property
    def dim(self) -> int:
        return len(self.coordinates.free)

    @cached_property
    def depth(self) -> float:
        """How far below its mode a Gaussian's log-density falls, but for one draw in a thousand."""
        return float(chi2.isf(1e-3, self.dim) / 2)

    @property
    def has_simulator(self) -> bool:
        return self.density.has_simulator

    @property
    def has_many_inputs(self) -> bool:
        """Whether the simulator is learned richly only in the directions that the data inform."""
        return self.has_simulator and len(self.input_coordinates.free) > MANY_INPUTS

    @property
    def names(self) -> list[str]:
        return [self.density.layout.names[index] for index in self.coordinates.free]

    @cached_property
    def input_coordinates(self) -> Coordinates:
        """Those of the model's inputs. An input that is a parameter shares that one's map."""
        own, sources = self.coordinates, self.sources
        if sources is None:
            return own._replace(couplings=()) if self.has_simulator else own
        sides = zip(own.box, Box.unbounded(len(sources)), strict=True)
        plain = Coordinates.plain(Box(*(np.where(sources < 0, b, a[sources]) for a, b in sides)))
        copies = sources[plain.free] >= 0
        axes = np.searchsorted(own.free, sources[plain.free][copies])
        return plain.with_map(copies, own.kinds[axes], own.a[axes], own.b[axes])

    def using(self, coordinates: Coordinates) -> "Posterior":
        return replace(self, coordinates=coordinates)

    def having(self, **irregularities: Any) -> "Posterior":
        return replace(self, irregularities=self.irregularities._replace(**irregularities))

    def to_user(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n full"]:
        """The nearest points of the box, since the user's functions need not work outside it."""
        return self.coordinates.box.clip(self.coordinates.to_user(positions))

    def allows(self, positions: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        """Whether the bounds and the prior leave any reason to call the model."""
        is_inside = self.coordinates.contains(positions)
        is_inside[is_inside] = may_call(
            self.density, self.coordinates.box, self.to_user(positions[is_inside])
        )
        return is_inside

    def inputs(self, positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n inputs"]:
        if self.sources is None:
            return self.coordinates.uncoupled(positions)[0] if self.has_simulator else positions
        inputs = self.input_coordinates.from_user(self.density.inputs_rows(self.to_user(positions)))
        # A copy of a parameter goes on past the bounds, so that differences can be taken there.
        sources, u = (
            self.sources[self.input_coordinates.free],
            self.coordinates.uncoupled(positions)[0],
        )
        beyond = u - np.clip(u, *self.coordinates.limits)
        return inputs + (sources >= 0) * beyond[:, np.searchsorted(self.coordinates.free, sources)]

    def logdensity(self, positions: np.ndarray, values: np.ndarray) -> Float[np.ndarray, " n"]:
        """The log-posterior given the model's values, with -inf for anything not finite."""
        in_user_units = self.density.logdensity_rows(self.to_user(positions), values)
        return in_user_units + self.coordinates.log_jacobian(positions)

    def evaluate(self, positions: Float[np.ndarray, "n d"], repeat: bool = False) -> Stage[Data]:
        """Ask for the values at all `positions`. Raises `BudgetSpent` if some are refused."""
        return self.evaluate_user(self.to_user(positions), repeat)

    def evaluate_user(self, user_positions: np.ndarray, repeat: bool = False) -> Stage[Data]:
        values = yield Request(user_positions, repeat, self.reserve)
        if len(values) < len(user_positions):
            raise BudgetSpent
        return self.describe(user_positions, values)

    def data(self) -> Data:
        """Every evaluation so far."""
        evaluator = self.evaluator
        sds = evaluator.sds if self.irregularities.states_noise else None
        data = self.describe(evaluator.positions, evaluator.values, sds)
        return data.select(~data.failed) if self.irregularities.fails_at_random else data

    def describe(self, user_positions: np.ndarray, values: np.ndarray, sds: Any = None) -> Data:
        if self.irregularities.floor is not None:
            is_floor = (values == self.irregularities.floor).all(axis=tuple(range(1, values.ndim)))
            values = np.where(is_floor, -np.inf, values.T).T
        positions, box = self.coordinates.from_user(user_positions), self.coordinates.box
        usable = ~failed_rows(values) & box.contains(user_positions)
        logdensities = np.full(len(values), -np.inf)
        logdensities[usable] = self.density.logdensity_rows(user_positions[usable], values[usable])
        logdensities += self.coordinates.log_jacobian(positions)
        if sds is None:
            sds = np.full(len(values), np.nan)
        inputs = self.inputs(positions)
        gradients = self._gradients(user_positions, inputs)
        return Data(user_positions, positions, inputs, values, logdensities, sds, gradients)

    def _gradients(self, user_positions: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Those on record at `user_positions`, by the chain rule in the inputs' coordinates."""
        recorded = getattr(self.evaluator, "gradients", None)
        if recorded is None or self.irregularities.wrong_gradients or len(inputs) == 0:
            return np.empty((len(inputs), 0, 0))
        known, wanted = map(self.density.inputs_rows, (self.evaluator.positions, user_positions))
        has_any = np.isfinite(recorded).any(axis=(1, 2))
        row_of = {known[row].tobytes(): row for row in np.flatnonzero(has_any)}
        rows = np.array([row_of.get(each.tobytes(), -1) for each in wanted])
        gradients = recorded[rows][:, :, self.input_coordinates.free]
        gradients[rows < 0] = np.nan
        with np.errstate(all="ignore"):
            gradients = _pulled_back(self.input_coordinates, inputs, gradients)
        return np.where(np.isfinite(gradients), gradients, np.nan)

    def converted(self, data: Data) -> Data:
        """`data`, which came from other coordinates, in these."""
        return self.describe(data.user_positions, data.values, data.sds)


def _pulled_back(
    coordinates: Coordinates,
    points: Float[np.ndarray, "n d"],
    gradients: Float[np.ndarray, "n outputs d"],
) -> Float[np.ndarray, "n outputs d"]:
    """`gradients` by the user's free parameters, as gradients by `coordinates`."""
    slopes = np.exp(coordinates.log_slopes(coordinates.uncoupled(points)[0]))
    slopes *= np.where(coordinates.kinds == LOG, np.sign(coordinates.b), 1)
    gradients = gradients * slopes[:, None]
    if not coordinates.couplings:
        return gradients
    # The imaginary part of a tiny imaginary step is the derivative, with no cancellation.
    step = 1e-100
    moved = coordinates.uncoupled(points[:, None] + 1j * step * np.eye(points.shape[1]))[0]
    return gradients @ (moved.imag / step).transpose(0, 2, 1)


def may_call(density: Density, box: Box, user_positions: np.ndarray) -> Bool[np.ndarray, " n"]:
    is_allowed = box.contains(user_positions)
    is_allowed[is_allowed] = np.isfinite(density.logprior_rows(user_positions[is_allowed]))
    return is_allowed
