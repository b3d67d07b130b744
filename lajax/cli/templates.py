"""Fill in each `{{ name }}` or `{{ name:format }}`, and keep every other byte."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lajax.cli import text
from lajax.cli.errors import InputError, suggestion

PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]+)\}\}")
HALF_PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]+)(?:\}(?![},])|[\r\n]|$)|\{([^{}\r\n]+)\}\}")
# Other text in double braces, such as {{1, 2}}, belongs to the program's own language.
NAME = re.compile(r"[^\W\d][\w .-]*")
WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")


class Placeholder(NamedTuple):
    name: str
    format: str
    place: str
    """The file and the line, for messages."""

    def written(self, value: float) -> str:
        """The shortest text that gives `value` back, unless a format asks for less."""
        try:
            written = format(value, self.format)
            float(written)
        except ValueError:
            raise InputError(
                f"{self.place}: {self.format!r} is not a format for the number {self.name}. "
                "Use one of Python's, such as 12.5e or 10.4f."
            ) from None
        width = WIDTH.match(self.format)[1]  # type: ignore[index]
        if width and len(written) > int(width):
            raise InputError(
                f"{self.place}: {self.name} = {written} does not fit in {width} characters, and "
                "would shift the rest of the line. Widen the format, or narrow the prior."
            )
        return written

    def rounding_errors(self, values: np.ndarray) -> np.ndarray:
        return np.abs([float(format(x, self.format)) - x for x in values.tolist()])

    def lost_digits(self) -> str:
        return (
            f"{self.place}: the format {self.format!r} loses digits of {self.name} that matter. "
            "Give it more, or leave it out."
        )


class Template:
    """Text in any encoding. Unless that is UTF-16 or UTF-32, each byte is held as one character."""

    def __init__(self, title: str, content: bytes, names: Collection[str]) -> None:
        self.content = content
        self._encoding = text.wide_encoding(content) or "latin-1"
        self._names = {text.tidy(name): name for name in names}
        try:
            whole = content.decode(self._encoding, "surrogatepass")
        except UnicodeDecodeError:
            raise InputError(f"{title} begins as {self._encoding}, but is damaged.") from None
        self._parts = list(self._split(title, whole))
        self.placeholders = [part for part in self._parts if isinstance(part, Placeholder)]

    def filled(self, values: Mapping[str, float]) -> bytes:
        parts = (x if isinstance(x, str) else x.written(values[x.name]) for x in self._parts)
        return "".join(parts).encode(self._encoding, "surrogatepass")

    def _split(self, title: str, whole: str) -> Iterator[str | Placeholder]:
        end, line = 0, 1
        for found in re.finditer(f"{PLACEHOLDER.pattern}|{HALF_PLACEHOLDER.pattern}", whole):
            before = whole[end : found.start()]
            line += before.count("\n") + before.count("\r") - before.count("\r\n")
            place = f"{title}, line {line}"
            inside = found[1] or found[2] or found[3]
            written, _, form = (inside, "", "") if self._name(inside) else inside.partition(":")
            name = self._name(written)
            if found[1] and name is not None:
                yield before
                yield Placeholder(name, self._spellings(form)[0], place)
                end = found.end()
                continue
            # A brace alone may be the program's own, as in {2 * {rate}}, unless spaces say not.
            if name is not None and (found[2] or inside[0] == inside[-1] == " "):
                raise InputError(f"{place}: {name} needs two braces on each side.")
            if found[1] and NAME.fullmatch(wrong := self._spellings(written)[0]):
                hint = suggestion(wrong, self._names.values())
                raise InputError(f"{place}: {wrong!r} is not in [parameters].{hint}")
            yield before
            end = found.start()
        yield whole[end:]

    def _name(self, written: str) -> str | None:
        return next((self._names[x] for x in self._spellings(written) if x in self._names), None)

    def _spellings(self, written: str) -> list[str]:
        """What these characters may say, the likeliest first."""
        if self._encoding != "latin-1" or written.isascii():
            return [text.tidy(written)]
        content = written.encode("latin-1")
        return [text.tidy(text.decode(content, page)) for page in (None, *text.CODE_PAGES)]
