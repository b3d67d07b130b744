"""A pair of axes in SVG. The marks have classes, and style.css gives them their looks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lajax.results.report.markup import Markup, tag

CHARACTER_WIDTH = 6.4
"""Of a tick's label, in pixels."""
PADDING = 0.05
LOG_RATIO = 30.0
"""Positive values that span this ratio get a logarithmic axis, if they are more even on it."""
MAX_LABEL = 12


class Scale(NamedTuple):
    """The range of one axis. With `names`, it has a category at each of 0, 1, 2, …."""

    low: float
    high: float
    is_log: bool = False
    names: Sequence[str] = ()

    @classmethod
    def around(cls, values: np.ndarray, may_log: bool = True, trim: float = 0.0) -> "Scale":
        """A little wider than the finite `values`, less the share `trim` at each end."""
        values = values[np.isfinite(values)]
        if not values.size:
            return cls(0.0, 1.0)
        low, middle, high = map(float, np.quantile(values, [trim, 0.5, 1 - trim]))
        is_wide = may_log and low > 0 and high > LOG_RATIO * low
        if is_wide and middle < (math.sqrt(low) * math.sqrt(high) + (low + high) / 2) / 2:
            margin = math.exp(PADDING * (math.log(high) - math.log(low)))
            return cls(low / margin, high * margin, is_log=True)
        margin = max(PADDING * (high - low), 1e-14 * abs(low)) if high > low else abs(low) / 2 or 1
        return cls(low - margin, high + margin)

    def share(self, values: np.ndarray) -> np.ndarray:
        """From 0 at the low end to 1 at the high end."""
        values, low, high = np.asarray(values, float), self.low, self.high
        if self.is_log:
            values, low, high = np.log(np.maximum(values, low / 2)), math.log(low), math.log(high)
        return (values - low) / (high - low)

    def spaced(self, count: int) -> np.ndarray:
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, count)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        if self.names:
            short = [x if len(x) <= MAX_LABEL else f"{x[: MAX_LABEL - 1]}…" for x in self.names]
            return [(i, short[i]) for i in range(0, len(short), -(-len(short) // most))]
        if self.is_log:
            powers = range(math.floor(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
            marks = [k * 10.0**power for power in powers for k in (1, 3)[: 1 + (len(powers) < 4)]]
            marks = [mark for mark in marks if self.low <= mark <= self.high]
            return [(mark, _short(f"{mark:g}")) for mark in marks[:: -(-len(marks) // most)]]
        least = (self.high - self.low) / most
        place = math.floor(math.log10(least))
        step = next(k * 10.0**place for k in (1, 2, 5, 10, 20) if k * 10.0**place >= least)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1.0)
        size = math.floor(math.log10(max(abs(self.low), abs(self.high))))
        digits = min(16, max(size - place + 1, size + 1 if size < 6 else 1))
        return [(value, _short(f"{value:z.{digits}g}")) for value in values]


class Canvas:
    """Marks are added in order, in the units of the scales."""

    def __init__(
        self, x: Scale, y: Scale, size: tuple[int, int], has_y_axis: bool = True, left: float = 0
    ) -> None:
        """`left` is the least room beside the plot, by which two canvases can be lined up."""
        self.x, self.y, self._size = x, y, size
        y_ticks = y.ticks(max(4, size[1] // 32)) if has_y_axis else []
        self.left = max(left, 10 + CHARACTER_WIDTH * max((len(s) for _, s in y_ticks), default=0))
        self._right, self._top, self._bottom = size[0] - 10, 6, size[1] - 22
        self._marks: list[Markup] = []
        for value, label in y_ticks:
            self.rule(value, "grid")
            self._text(label, self.left - 6, float(self._down(value)) + 4, "end")
        self._draw_x_axis()

    def dots(self, x: np.ndarray, y: np.ndarray, kind: str) -> None:
        """Those out of view are left out."""
        shares = np.array([self.x.share(x), self.y.share(y)])
        is_seen = ((shares >= 0) & (shares <= 1)).all(axis=0)
        self._path("".join(f"M{point}h0" for point in self._points(x[is_seen], y[is_seen])), kind)

    def line(self, x: np.ndarray, y: np.ndarray, kind: str) -> None:
        if points := self._points(x, y):
            self._path("M" + " ".join(points), kind)

    def band(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, kind: str) -> None:
        self.line(np.r_[x, x[::-1]], np.r_[low, high[::-1]], kind)

    def spans(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, kind: str) -> None:
        """A vertical stroke at each `x`."""
        ends = map(self._points, np.c_[x, x], np.c_[low, high])
        self._path("".join("M" + " ".join(pair) for pair in ends if pair), kind)

    def rule(self, y: float, kind: str) -> None:
        self._path(f"M{self.left:.1f},{self._down(y):.1f}H{self._right}", kind)

    def svg(self, description: str) -> Markup:
        box = "0 0 {} {}".format(*self._size)
        return tag("svg", self._marks, viewBox=box, role="img", aria_label=description)

    def _draw_x_axis(self) -> None:
        self._path(f"M{self.left:.1f},{self._bottom}H{self._right}", "axis")
        for most in range(len(self.x.names[:24]) or 7, 0, -1):
            ticks = self.x.ticks(most)
            places = self._across(np.array([value for value, _ in ticks]))
            width = CHARACTER_WIDTH * max((len(label) for _, label in ticks), default=0)
            if np.all(np.diff(places) > width + 10):
                break
        for place, (_, label) in zip(places, ticks, strict=True):
            self._path(f"M{place:.1f},{self._bottom}v4", "axis")
            half = CHARACTER_WIDTH * len(label) / 2
            self._text(
                label, np.clip(place, half, self._size[0] - half), self._bottom + 17, "middle"
            )

    def _across(self, x: np.ndarray) -> np.ndarray:
        return self.left + np.clip(self.x.share(x), 0, 1) * (self._right - self.left)

    def _down(self, y: np.ndarray | float) -> np.ndarray:
        share = np.clip(self.y.share(np.asarray(y)), 0, 1)
        return self._bottom - share * (self._bottom - self._top)

    def _points(self, x: np.ndarray, y: np.ndarray) -> list[str]:
        pairs = zip(self._across(x), self._down(y), strict=True)
        return [f"{a:.1f},{b:.1f}" for a, b in pairs if not math.isnan(a + b)]

    def _path(self, steps: str, kind: str) -> None:
        self._marks.append(tag("path", d=steps, class_=kind))

    def _text(self, text: str, x: float, y: float, anchor: str) -> None:
        self._marks.append(tag("text", text, x=f"{x:.1f}", y=f"{y:.1f}", text_anchor=anchor))


def _short(number: str) -> str:
    return number.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")
