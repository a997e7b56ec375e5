"""Read a text file, however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from ..errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    """With "\\n" for every kind of line end."""
    raw = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # A legacy code page. Only comments and titles can depend on which one it was.
        text = raw.decode(encoding or "cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. From a spreadsheet, export it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
