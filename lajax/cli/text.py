"""Decode text however it was saved, and compare names however they were typed."""

import codecs
import re
import unicodedata

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Nothing in a file says which of these it uses. One is chosen only if it spells a name sought.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950")
INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\u200b\ufeff]")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lajax-western", _as_western)


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zeros in ASCII characters."""
    for encoding in WIDE_ENCODINGS:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    for encoding in WIDE_ENCODINGS:
        start = content[:400].decode(encoding, "replace")
        if 2 * sum(" " <= character <= "~" for character in start) > len(start):
            return encoding
    return None


def is_code_page(content: bytes) -> bool:
    try:
        content.decode(wide_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        return True
    return False


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Bytes that are not UTF-8 are read as Western European."""
    encoding = wide_encoding(content) or encoding
    text = content.decode(encoding or "utf-8", "replace" if encoding else "lajax-western")
    if any(mark in text for mark in "\x1b\0\x1a\u200b\ufeff"):
        text = INVISIBLE.sub("", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def tidy(name: str) -> str:
    """`name` without stray spaces, and with one spelling of each accent and symbol."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def folded(name: str) -> str:
    return tidy(name).casefold()
