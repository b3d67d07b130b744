"""A user's folder with a straight line to fit, whose posterior is known exactly."""

import contextlib
import io
import json
import sys
from typing import NamedTuple

import numpy as np

from lajax.cli import settings
from lajax.cli.main import main
from lajax.cli.program import Program

SD = 0.2
TIMES = np.array([0.25, 1.0, 1.5, 2.75, 4.0])
VOLTS = np.array([0.9, 1.7, 1.9, 3.3, 4.4])
MODEL = """\
import os, sys
slope, offset = map(float, open("input.txt").read().split())
with open(COUNTER, "a") as counter:
    counter.write(".")
BEFORE
with open("result.txt", "w") as result:
    result.write("time volts amps\\n")
    for time in range(5):
        result.write(f"{time} {offset + slope * time!r} {slope * time!r}\\n")
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Project:
    def __init__(self, folder):
        self.folder, self.file, self.out = folder, folder / "line.toml", folder / "line.out"
        self.counter = folder / "counter"
        self.sections = {
            "parameters": {"slope": [-5, 5], "offset": [-3, 5]},
            "model": {
                "command": [sys.executable, "-IS", "model.py"],
                "templates": ["input.txt"],
                "files": ["model.py"],
            },
            "observations": {
                "data": "data.csv",
                "output": "result.txt",
                "match": "time",
                "column": "volts",
                "sd": SD,
            },
        }
        self.write("input.txt", "{{ slope }} {{offset}}\n")
        self.write_data(TIMES, VOLTS)
        self.write_model()
        self.set("run")

    def write(self, name, content):
        (self.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)

    def write_data(self, times, volts):
        rows = (f"{time},{volt}\n" for time, volt in zip(times, volts, strict=True))
        self.write("data.csv", "time,volts\n" + "".join(rows))

    def write_model(self, before=""):
        """`before` is Python that the model runs before it writes its result."""
        model = MODEL.replace("COUNTER", repr(str(self.counter)))
        self.write("model.py", model.replace("BEFORE", before))

    def set(self, section, **entries):
        """Change keys of the file. None removes one."""
        self.sections.setdefault(section, {}).update(entries)
        lines = []
        for name, keys in self.sections.items():
            lines.append("[[observations]]" if name == "observations" else f"[{name}]")
            lines += [f'"{key}" = {json.dumps(x)}' for key, x in keys.items() if x is not None]
        self.write("line.toml", "\n".join(lines) + "\n")

    def program(self):
        return Program(settings.read(self.file, {}))

    def lajax(self, command, *flags):
        with (
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            status = main([command, str(self.file), *flags])
        return Outcome(status, out.getvalue(), err.getvalue())

    @property
    def num_calls(self):
        return self.counter.stat().st_size if self.counter.exists() else 0


def read_draws(out):
    return np.genfromtxt(out / "draws.csv", delimiter=",", names=True)


def assert_finds_the_line(out, times, volts, prior_sd=np.inf):
    """The aim is 0.1 sd for a mean. The error of an sd from 1,000 effective draws is 2%."""
    design = np.c_[times, np.ones(len(times))]
    covariance = np.linalg.inv(design.T @ design / SD**2 + np.eye(2) / prior_sd**2)
    means, sds = covariance @ design.T @ volts / SD**2, np.sqrt(covariance.diagonal())
    draws = read_draws(out)
    for name, mean, sd in zip(("slope", "offset"), means, sds, strict=True):
        assert abs(draws[name].mean() - mean) < 0.1 * sd
        assert abs(draws[name].std() / sd - 1) < 0.1
