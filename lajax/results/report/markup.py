"""HTML in which every plain string is text. Only `Markup` is taken for tags."""

import html
import re
from collections.abc import Iterable, Sequence

HIDDEN = re.compile("[\0-\x08\x0b-\x1f\x7f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
"""Characters that cannot be written, or that would reverse the text around them."""


class Markup(str):
    """HTML that is safe as it stands."""


def tag(name: str, *children: "str | Iterable[str]", **attributes: object) -> Markup:
    """An element. An attribute's trailing underscore is dropped, and any other becomes a dash."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{pairs}>{joined(*children)}</{name}>")


def joined(*children: "str | Iterable[str]") -> Markup:
    parts = (part for child in children for part in ([child] if isinstance(child, str) else child))
    return Markup("".join(x if isinstance(x, Markup) else _escaped(x) for x in parts))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """The first column names the rows. A table that is too wide scrolls by itself."""
    head = tag("tr", (tag("th", cell, scope="col") for cell in header))
    body = (
        tag("tr", tag("th", name, scope="row"), (tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", body)), class_="scroll")


def _escaped(text: str) -> str:
    return html.escape(HIDDEN.sub(lambda match: ascii(match[0])[1:-1], text))
