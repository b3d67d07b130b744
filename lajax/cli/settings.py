"""The TOML file: its keys, their types, and what to say when one is wrong."""

import codecs
import contextlib
import math
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from lajax.cli import priors, text
from lajax.cli.errors import InputError, suggestion

Section = TypeVar("Section")


def _key(expected: str, convert: Callable[[Any], Any], default: Any = MISSING) -> Any:
    """A key, whose `convert` raises ValueError unless the value is as `expected`."""
    return field(default=default, metadata={"expected": expected, "convert": convert})


def _require(condition: Any, value: Any) -> Any:
    if not condition:
        raise ValueError
    return value


def _text(value: Any) -> str:
    return _require(isinstance(value, str) and value.strip() and "\0" not in value, value)


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value]))


def _command(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, list) and value:
        return (
            _text(value[0]),
            *(str(_require(type(x) in (str, int, float), x)) for x in value[1:]),
        )
    return _text(value)


def _positive(value: Any) -> float:
    return _require(type(value) in (int, float, str) and 0 < float(value) < math.inf, float(value))


def _whole(least: int) -> Callable[[Any], int]:
    return lambda x: _require(type(x) in (int, str) and least <= int(x) < 2**63, int(x))


def _column(value: Any) -> str | int:
    return _text(value) if isinstance(value, str) else _whole(1)(value)


def _sd(value: Any) -> str | float:
    with contextlib.suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    return _text(value) if isinstance(value, str) else _positive(value)


def _one_of(*choices: str, default: str | None) -> Any:
    def convert(value: Any) -> str:
        value = re.sub("[- ]", "_", text.folded(_text(value)))
        return _require(value in choices, value)

    return _key(" or ".join(f'"{choice}"' for choice in choices), convert, default)


def _encoding(value: Any) -> str:
    b"a".decode(_text(value), "replace")
    return codecs.lookup(value).name


def _explore(value: Any) -> bool | int:
    return value if isinstance(value, bool) else _whole(1)(value)


def _position(value: Any) -> dict[str, float]:
    entries = _flat(_require(isinstance(value, dict), value), "")
    return {name: float(_require(type(x) in (int, float), x)) for name, x in entries}


def _positions(value: Any) -> tuple[dict[str, float], ...]:
    return tuple(map(_position, _require(isinstance(value, list), value)))


def _slurm_value(value: Any) -> str:
    return _require(type(value) in (str, int) and str(value).isprintable(), str(value))


def _slurm_options(value: Any) -> tuple[tuple[str, str | bool], ...]:
    return tuple(
        (_require(re.fullmatch(r"\w[\w-]*", name), name), x is True or _slurm_value(x))
        for name, x in _require(isinstance(value, dict), value).items()
    )


COLUMN = "a column's name, or its number from 1"


@dataclass(frozen=True)
class Model:
    command: str | tuple[str, ...] = _key("text or a list of arguments", _command)
    templates: tuple[str, ...] = _key("a list of paths", _texts, ())
    files: tuple[str, ...] = _key("a list of paths", _texts, ())
    timeout: float | None = _key("a positive number of seconds", _positive, None)
    on_failure: str = _one_of("stop", "zero_density", default="stop")
    on_timeout: str = _one_of("stop", "zero_density", default="stop")


@dataclass(frozen=True)
class Observed:
    data: str = _key("a path", _text)
    output: str = _key('a path, or "-"', _text)
    column: str | int = _key(COLUMN, _column)
    output_column: str | int | None = _key(COLUMN, _column, None)
    match: str | int | None = _key(COLUMN, _column, None)
    output_match: str | int | None = _key(COLUMN, _column, None)
    sd: str | float | None = _key("a positive number, a parameter or a column", _sd, None)
    errors: str = _one_of("normal", "lognormal", "student_t", "poisson", default="normal")
    df: float | None = _key("a positive number", _positive, None)
    sheet: str | None = _key("a sheet's name", _text, None)
    encoding: str | None = _key('an encoding, such as "cp1251"', _encoding, None)
    decimal: str | None = _one_of(".", ",", default=None)
    day_first: bool | None = _key("true or false", lambda x: _require(type(x) is bool, x), None)


@dataclass(frozen=True)
class Run:
    seed: int = _key("a whole number from 0", _whole(0), 0)
    workers: int | None = _key("a whole number from 1", _whole(1), None)
    max_evaluations: int | None = _key("a whole number from 1", _whole(1), None)
    slurm: bool = _key("true or false", lambda x: _require(type(x) is bool, x), False)
    out: str | None = _key("a path", _text, None)
    # The options of `sample` that a verdict may advise.
    explore: bool | int | None = _key("true, false or a number of searches", _explore, None)
    tolerance: float | None = _key("a positive number", _positive, None)
    num_draws: int | None = _key("a whole number from 1", _whole(1), None)
    initial_position: dict | None = _key("a table, such as { rate = 0.5 }", _position, None)
    extra_starts: tuple = _key("a list, such as [{ rate = 0.5 }]", _positions, ())


@dataclass(frozen=True)
class Slurm:
    partition: str | None = _key("text", _slurm_value, None)
    time: str | None = _key('minutes, or text such as "2:00:00"', _slurm_value, None)
    cores: int | None = _key("a whole number from 1", _whole(1), None)
    memory: str | None = _key('megabytes, or text such as "4G"', _slurm_value, None)
    options: tuple = _key('a table, such as { account = "lab" }', _slurm_options, ())


SECTIONS = {"model": Model, "observations": Observed, "run": Run, "slurm": Slurm}


@dataclass(frozen=True)
class Settings:
    path: Path
    parameters: dict[str, priors.Prior]
    model: Model
    observations: list[Observed]
    run: Run
    slurm: Slurm
    out: Path

    def position(self, given: dict[str, float] | None = None) -> dict[str, float]:
        """The `given` values, and the prior's median for each of the other parameters."""
        for name, value in (given or {}).items():
            if name not in self.parameters:
                hint = suggestion(name, self.parameters)
                raise InputError(f"[run] starts from {name!r}, which is not a parameter.{hint}")
            low, high = self.parameters[name].quantile([0, 1])
            if not (low <= value <= high and math.isfinite(value)):
                raise InputError(f"[run] starts from {name} = {value}, outside its prior.")
        medians = {name: float(prior.quantile(0.5)) for name, prior in self.parameters.items()}
        return medians | (given or {})

    def sampler_options(self) -> dict[str, Any]:
        """Those that [run] gives, as `sample` takes them."""
        run = self.run
        options = {
            "explore": run.explore,
            "tolerance": run.tolerance,
            "num_draws": run.num_draws,
            "initial_position": run.initial_position and self.position(run.initial_position),
            "extra_starts": list(map(self.position, run.extra_starts)),
        }
        return {key: value for key, value in options.items() if value or value is False}

    def locate(self, written: str) -> Path:
        """A path in the file, which is relative to the file and may have Windows's slashes."""
        return self.path.parent / Path(written.replace("\\", "/")).expanduser()


def read(path: Path, flags: dict[str, Any]) -> Settings:
    """The file at `path`, with `flags` in place of the same keys of [run]."""
    document = _parse(path)
    for name in document:
        if name != "parameters" and name not in SECTIONS:
            hint = _home_of(name) or suggestion(name, ["parameters", *SECTIONS])
            raise InputError(f"{path} has an unknown section or key, {name!r}.{hint}")
    for name in ("parameters", "model", "observations"):
        if not document.get(name):
            raise InputError(f"{path} needs a section {_title(name)}.")
    if not isinstance(document["parameters"], dict):
        raise InputError(f"{path} needs one section [parameters], in single brackets.")
    parameters = {x: priors.parse(x, prior) for x, prior in _flat(document["parameters"], "")}
    if all(prior.is_fixed for prior in parameters.values()):
        raise InputError("Every parameter is fixed. Give at least one a range or a distribution.")
    listed = document["observations"]
    observed = [
        _section(Observed, "observations", entries)
        for entries in (listed if isinstance(listed, list) else [listed])
    ]
    path = path.absolute()
    run = _section(Run, "run", document.get("run", {}), flags)
    is_toml = path.suffix.lower() == ".toml"
    default = path.with_suffix(".out") if is_toml else path.with_name(f"{path.name}.out")
    base = Path.cwd() if "out" in flags else path.parent
    return Settings(
        path,
        parameters,
        _section(Model, "model", document["model"]),
        observed,
        run,
        _section(Slurm, "slurm", document.get("slurm", {})),
        (default if run.out is None else base / Path(run.out).expanduser()).resolve(),
    )


def _parse(path: Path) -> dict[str, Any]:
    try:
        written = text.decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        return tomllib.loads(written)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = written.split("\n")[int(place[1]) - 1 if place else -1].strip()
        causes = {
            "\xa0": " The line has a no-break space. Type a plain one.",
            "[“”‘’]": " The line has curly quotation marks. Type straight ones.",
            r"\\": " Write a path with / between its parts.",
            "^```": " Remove the code fence.",
            r"= *\d+,\d": " Write numbers with a decimal point.",
            r"= *[A-Za-z]": " Put text in quotation marks.",
        }
        hint = next((hint for sign, hint in causes.items() if re.search(sign, line)), "")
        raise InputError(f"{path} is not valid TOML: {error}: {line[:100]!r}.{hint}") from None


def _flat(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML reads `layer.depth = ...` as a table within a table."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _section(kind: type[Section], name: str, entries: Any, flags: Any = ()) -> Section:
    if not isinstance(entries, dict):
        raise InputError(f"Write {name} as a section, {_title(name)}.")
    keys, values = {key.name: key for key in fields(kind)}, {}  # type: ignore[arg-type]
    for key, value in (entries | dict(flags)).items():
        if key not in keys:
            hint = _home_of(key) or suggestion(key, keys)
            raise InputError(f"{_title(name)} has an unknown key, {key!r}.{hint}")
        try:
            values[key] = keys[key].metadata["convert"](value)
        except (ValueError, TypeError, LookupError, OverflowError):
            where = f"--{key.replace('_', '-')}" if key in flags else f"In {_title(name)}, {key}"
            expected = keys[key].metadata["expected"]
            raise InputError(f"{where} must be {expected}; got {value!r}.") from None
    for key, spec in keys.items():
        if spec.default is MISSING and key not in values:
            raise InputError(f"{_title(name)} needs {key}: {spec.metadata['expected']}.")
    return kind(**values)


def _title(name: str) -> str:
    return "[[observations]]" if name == "observations" else f"[{name}]"


def _home_of(key: str) -> str:
    homes = [name for name, kind in SECTIONS.items() if key in {x.name for x in fields(kind)}]
    return f" It belongs in {_title(homes[0])}." if homes else ""
