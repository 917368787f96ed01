"""Users' files as bytes or text, in whatever encoding they were saved."""

import codecs
import os
from pathlib import Path

from fastrwa.errors import FileFormatError, InputError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r}")
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"path {os.fspath(path)!r} cannot be read: {error.strerror}") from error


def read_text(path: str | os.PathLike[str]) -> str:
    """The text with plain line ends and no byte-order mark."""
    raw = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, and the micro sign in the common ones. Going byte by byte keeps
        # one stray byte from garbling the rest of a UTF-8 file.
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace").translate(_STRAY)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise FileFormatError(f"{path} is not a text file; save a spreadsheet as CSV first")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
