"""Read a text file, however an editor or a spreadsheet saved it."""

import codecs
import os
import re
from pathlib import Path

from ..errors import InputError

# The encoding that each byte-order mark stands for.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, count: int = -1) -> bytes:
    """Return a file's bytes, or the first `count`. Raise InputError if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"cannot read {str(path)!r}: {error}") from None


def matching(path: Path) -> list[Path]:
    """Return the files that a name with * or ? matches, sorted by the numbers in their names.

    A plain path, and one that exists as it is, comes back alone. No match raises InputError.
    """
    if not set(path.name) & set("*?") or os.path.exists(path):
        return [path]

    def numbered(file: Path) -> list[str | int]:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", file.name))]

    if not (found := sorted(path.parent.glob(re.sub(r"\*+", "*", path.name)), key=numbered)):
        raise InputError(f"no file matches {path}")
    return found


def read_text(path: Path, max_bytes: int = 10**8) -> str:
    """Return a file's text, whatever its encoding, with a plain newline for every line end."""
    return decoded(path, max_bytes)[0]


def decoded(path: Path, max_bytes: int = 10**8) -> tuple[str, bool]:
    """Return a file's text, with plain newlines, and whether its encoding had to be guessed.

    Raise InputError if the file is over `max_bytes`, or is not text.
    """
    if path.is_file() and path.stat().st_size > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes / 1e6:,.0f} MB")
    raw, is_guess = read_bytes(path), False
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:10_000].count(0) > len(raw[:10_000]) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text, is_guess = raw.decode(encoding or "cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path} is not a text file. From a spreadsheet, export it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), is_guess
