"""The user's program: what goes into a call's folder, and what is read from it."""

import hashlib
import json
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lajax.cli import files
from lajax.cli.errors import BadTable, InputError, say
from lajax.cli.pairing import DataSet
from lajax.cli.settings import Settings
from lajax.cli.templates import PLACEHOLDER, Placeholder, Template

CALL_FILE = "lajax-call.json"
SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}
# How much older than its folder an output may look. Some file systems round times to this.
CLOCK_SECONDS = 2.0
# The share of its prior by which a format may move a value. A lower one warns of more formats.
HARMLESS_ROUNDING = 5e-5

Values = Mapping[str, float]


class Program:
    """Everything that the file names, read and checked."""

    def __init__(self, settings: Settings) -> None:
        self.settings, model, names = settings, settings.model, settings.parameters
        self.data_sets = [DataSet(settings, observed) for observed in settings.observations]
        self.outputs = list(dict.fromkeys(data.output for data in self.data_sets))
        self._sources = {self._place(x): self._existing(x, "template") for x in model.templates}
        if len(self._sources) < len(set(map(settings.locate, model.templates))):
            raise InputError("Two templates have the same name, and would overwrite each other.")
        self.templates = {
            place: Template(place, self._read_template(place), names) for place in self._sources
        }
        self._copies = {
            place: source
            for written in model.files
            for place, source in self._walk(self._place(written), self._existing(written, "file"))
            if place not in self.templates and place not in self.outputs
        }
        self._words = _words(model.command)
        self._files = {place: source for place, source in self._copies.items() if source.is_file()}
        if own := self._own_executable():
            self._files[self._words[0]] = own
        self._stamps = {place: _stamp(source) for place, source in self._files.items()}
        self._arguments = [Template("The command", os.fsencode(x), names) for x in self._words]
        self.placeholders: list[Placeholder] = [
            placeholder
            for template in (*self.templates.values(), *self._arguments)
            for placeholder in template.placeholders
        ]
        used = {placeholder.name for placeholder in self.placeholders}
        self.inputs = [name for name in names if name in used]
        self._check_parameters(used)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """A digest of each thing that defines the model, under a name for messages."""
        parts = {"the command": _digest(json.dumps(self._words).encode())}
        parts |= {f"the template {x}": _digest(self.templates[x].content) for x in self.templates}
        return parts | {f"the file {x}": _file_digest(path) for x, path in self._files.items()}

    def values(self, position: Mapping[str, Any]) -> dict[str, float]:
        """The program's inputs. A fixed one stays as the file wrote it, so 40 is not 40.0."""
        priors = self.settings.parameters
        return {
            name: priors[name].arguments[0] if priors[name].is_fixed else float(position[name])
            for name in self.inputs
        }

    def command(self, values: Values) -> list[str]:
        words = [os.fsdecode(argument.filled(values)) for argument in self._arguments]
        if self._place(words[0]) not in self._copies | self._sources:
            words[0] = str(self._own_executable() or words[0])
        return words

    def check_executable(self) -> None:
        first = self._words[0]
        if self._own_executable() or shutil.which(first) or Path(first).name != first:
            return
        is_beside = self.settings.locate(first).is_file()
        hint = f" For the one beside this file, write ./{first}." if is_beside else ""
        raise InputError(f"The command's program, {first!r}, was not found on the PATH.{hint}")

    def describe_call(self, values: Values) -> dict[str, Any]:
        return {"values": values, "command": self.command(values), "model": self.fingerprint_digest}

    @cached_property
    def fingerprint_digest(self) -> str:
        return _digest(json.dumps(self.fingerprint, sort_keys=True).encode())

    def prepare(self, folder: Path, values: Values, **notes: Any) -> None:
        """Fill an empty folder. `CALL_FILE` comes last, and shows that it is ready."""
        self._check_unchanged()
        filled = {place: template.filled(values) for place, template in self.templates.items()}
        for place in (*self._copies, *filled, *self.outputs):
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
        for place, source in self._copies.items():
            if source.is_dir():
                (folder / place).mkdir(exist_ok=True)
            else:
                shutil.copy2(source, folder / place)
        for place, content in filled.items():
            (folder / place).write_bytes(content)
            shutil.copymode(self._sources[place], folder / place)
        description = json.dumps(self.describe_call(values) | notes, indent=2)
        (folder / CALL_FILE).write_text(description + "\n")

    def collect(self, folder: Path) -> dict[str, bytes]:
        """The content of each output."""
        began, contents = (folder / CALL_FILE).stat().st_mtime, {}
        for place in self.outputs:
            if not (path := folder / place).is_file():
                raise BadTable(f"The output {place} is missing.{self._why_missing(folder, place)}")
            if path.stat().st_mtime < began - CLOCK_SECONDS:
                raise InputError(
                    f"The output {place} is older than this call: it is a stale file from an "
                    "earlier one. If it is only a clock that is wrong, touch the file."
                )
            contents[place] = files.content_of(path, place)
        return contents

    def pair(self, contents: Mapping[str, bytes]) -> np.ndarray:
        """The program's value for every datum, one data set after another."""
        return np.concatenate([data.pair(contents[data.output]) for data in self.data_sets])

    def check_priors(self) -> None:
        """Try each prior, and each start and format on it. This imports SciPy."""
        # Even levels could fall on round numbers, which lose nothing.
        levels = np.sort(np.arange(1, 200) * np.sqrt(2) % 1)
        quantiles = {x: prior.quantile(levels) for x, prior in self.settings.parameters.items()}
        self.settings.sampler_options()
        for data in self.data_sets:
            if isinstance(data.sd, str) and self.settings.parameters[data.sd].quantile(0.5) <= 0:
                raise InputError(f"{data.sd!r} is an sd, so give it a prior on positive numbers.")
        for placeholder in self.placeholders:
            prior, values = self.settings.parameters[placeholder.name], quantiles[placeholder.name]
            for end in prior.arguments if prior.is_fixed else values[[0, -1]].tolist():
                placeholder.written(end)
            if prior.is_fixed:
                is_lossy = float(placeholder.written(prior.arguments[0])) != prior.arguments[0]
            else:
                allowed = HARMLESS_ROUNDING * np.gradient(values, levels)
                is_lossy = bool((placeholder.rounding_errors(values) > allowed).any())
            if is_lossy:
                say(f"Warning: {placeholder.lost_digits()}")

    def left_behind(self) -> list[str]:
        """Files that the command names, which lie beside the TOML file and are not copied."""
        given = {*self._copies, *self.templates, *self.outputs}
        named = [x for x in self._words[1:] if not os.path.isabs(x) and self._place(x) not in given]
        return [word for word in named if os.path.isfile(self.settings.locate(word))]

    def _check_unchanged(self) -> None:
        """A file edited during a run would mix two models in one store."""
        for place, source in self._files.items():
            if (stamp := _stamp(source)) != self._stamps[place]:
                if _file_digest(source) != self.fingerprint[f"the file {place}"]:
                    raise InputError(
                        f"The file {place} changed during the run. Undo that, and resume."
                    )
                self._stamps[place] = stamp

    def _check_parameters(self, used: set[str]) -> None:
        priors = self.settings.parameters
        noise = {data.sd for data in self.data_sets if isinstance(data.sd, str)}
        for name in (name for name in priors if name not in used | noise):
            message = (
                f"The parameter {name!r} is not used: no template has {{{{ {name} }}}}, nor has "
                "the command, and no sd names it."
            )
            if not priors[name].is_fixed:
                raise InputError(message)
            say(f"Warning: {message}")
        if all(priors[name].is_fixed for name in used):
            raise InputError("No template, nor the command, has a parameter that is not fixed.")

    def _existing(self, written: str, kind: str) -> Path:
        if not (path := self.settings.locate(written)).exists():
            raise InputError(f"The {kind} {written!r} does not exist: there is no {path}.")
        return path

    def _read_template(self, place: str) -> bytes:
        if place in self.outputs:
            raise InputError(f"{place} is both a template and an output, so it could be stale.")
        if self._sources[place].is_dir():
            raise InputError(f"The template {place} is a folder. List its files one by one.")
        return self._sources[place].read_bytes()

    def _place(self, written: str) -> str:
        """Where a file goes in the folder: by the same path, or by its name if it lies outside."""
        path, home = (
            Path(os.path.normpath(self.settings.locate(written))),
            self.settings.path.parent,
        )
        home = Path(os.path.normpath(home))
        return path.relative_to(home).as_posix() if path.is_relative_to(home) else path.name

    def _walk(self, place: str, source: Path) -> Iterator[tuple[str, Path]]:
        """The files and folders to copy, which leave out lajax's own and Python's caches."""
        ours = self.settings.out, self.settings.path.resolve()
        if source.name == "__pycache__" or source.resolve() in ours:
            return
        if not (source.is_file() or source.is_dir()):
            raise InputError(f"Cannot copy {source}: it is a broken link, or no ordinary file.")
        yield place, source
        for child in sorted(source.iterdir()) if source.is_dir() else ():
            yield from self._walk(Path(place, child.name).as_posix(), child)

    def _own_executable(self) -> Path | None:
        """The program, if the command gives its path and not a name for the PATH to find."""
        path = self.settings.locate(self._words[0])
        return path if re.search(r"[/\\]", self._words[0]) and path.is_file() else None

    def _why_missing(self, folder: Path, place: str) -> str:
        if self.settings.locate(place).exists():
            return f" The {place} beside {self.settings.path.name} is stale, and is never read."
        given = {*self._copies, *self.templates}
        new = [x.name for x in sorted(folder.iterdir()) if x.name not in given]
        written = [name for name in new if not name.startswith("lajax-")]
        return f" The program wrote {', '.join(written[:10])}." if written else ""


def _words(command: str | tuple[str, ...]) -> list[str]:
    """Split as a shell would, but keep each placeholder whole."""
    if not isinstance(command, str):
        return list(command)
    masked = PLACEHOLDER.sub(lambda found: found[0].replace(" ", "\0"), command)
    try:
        # On Windows a backslash is a part of a path.
        words = shlex.split(masked.replace("\\", "\\\\") if os.name == "nt" else masked)
    except ValueError as error:
        raise InputError(f"The command cannot be split into arguments: {error}.") from None
    if operators := SHELL_OPERATORS & {*words} & {*command.split()}:
        raise InputError(
            f"The command has {min(operators)!r}, but it is run with no shell. Put it in a "
            'script, or read what it prints with output = "-".'
        )
    return [word.replace("\0", " ") for word in words]


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
