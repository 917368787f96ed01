"""Users' files as bytes or text, in whatever encoding they were saved."""

import codecs
import os

from fastrwa.errors import FileFormatError, InputError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = {
    b"MATLAB ": "a binary MATLAB file; write its numbers as text, with writematrix",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file; save it as .xlsx or as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"\x89PNG": "a picture; save its values with numpy.save, or as text",
}
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_bytes(path: str | os.PathLike[str], most: int = -1) -> bytes:
    """All of a file, or its first `most` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r}")
    check_backslashes(os.fspath(path))
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"path {os.fspath(path)!r} cannot be read: {error.strerror}") from error


def check_backslashes(path: str) -> None:
    """In "data\\nk.csv", Python and TOML take the backslash and the n for a line break."""
    if any(character < " " for character in path) and not os.path.exists(path):
        raise InputError(
            f"path {path!r} holds a control character, as a backslash between double quotes gives; write it with "
            "forward slashes, or in single quotes in a job file"
        )


def read_text(path: str | os.PathLike[str]) -> str:
    """The text with plain line ends and no byte-order mark."""
    return decode_text(read_bytes(path), path)


def decode_text(raw: bytes, path: str | os.PathLike[str]) -> str:
    for mark, remedy in _BINARY.items():
        if raw.startswith(mark):
            raise FileFormatError(f"{path} is {remedy}")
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
