"""Text as people save it: any common encoding and any line ends, read as the same string."""

import codecs
import os
import unicodedata
from pathlib import Path

from fcn_fem.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Windows-1252 is Latin-1 with printable characters in place of most of these controls.
WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)
}


def decode(data: bytes) -> str:
    """The text in `data`, with "\\n" line ends, composed accents (NFC) and no byte-order mark.

    Never fails: what is left of a character that was cut in two becomes U+FFFD.
    """
    encoding = wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else _decode_narrow(data)
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def wide_encoding(data: bytes) -> str | None:
    """The name of the encoding if it is UTF-16 or UTF-32, else None."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that it gives every ASCII character.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 4 and low.count(0) < high.count(0) / 8:
            return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Line by line, so that one pasted Latin-1 comment does not garble the UTF-8 names.
        return "".join(_decode_line(line) for line in data.splitlines(keepends=True))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1").translate(WINDOWS_1252)


def read_bytes(path: str | os.PathLike[str], what: str) -> bytes:
    """The content of a file. `what` names it in errors, as in "mesh file"."""
    name = os.fspath(path)
    try:
        return Path(name).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{what} {name!r} does not exist") from None
    except IsADirectoryError:
        raise InputError(f"{what} {name!r} is a folder, expected a file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{what} {name!r} cannot be read: {cause}") from None


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """The decoded content of a text file. `what` names it in errors, as in "case file"."""
    text = decode(read_bytes(path, what))
    if "\0" in text:
        raise InputError(f"{what} {os.fspath(path)!r} holds binary data, expected text")
    return text
