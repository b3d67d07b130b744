"""What the command reports in words, with no traceback."""

import difflib
import sys
from collections.abc import Iterable


class InputError(Exception):
    """A mistake in the command line or in the user's files. The exit status is 2."""


class BadTable(InputError):
    """A table lacks the numbers that it should hold. In an output, the program has failed."""


class NotFinite(BadTable):
    """A program printed NaN, an infinity or a row of stars, which no waiting will mend."""


class CallFailed(Exception):
    """A call gave no outputs. The exit status is 1."""


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence, after a space, that offers the nearest known word or else lists some."""
    by_lower_case = {word.casefold(): word for word in known if word}
    if close := difflib.get_close_matches(wrong.casefold(), by_lower_case, n=1):
        return f" Did you mean {by_lower_case[close[0]]!r}?"
    words = [repr(word) for word in by_lower_case.values()]
    listed = ", ".join(words[:12] + ["..."] * (len(words) > 12))
    return f" The choices are {listed}." if words else ""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def say(message: str) -> None:
    """Write to standard error, which leaves standard output to what a script would read."""
    sys.stderr.write(f"lajax: {message}\n")
