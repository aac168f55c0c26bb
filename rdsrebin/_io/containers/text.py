"""The one place where bytes become text: gzip, byte-order marks, UTF-16, Windows code pages and line ends."""

import codecs
import gzip
import io
import json
from pathlib import Path
from typing import Any, BinaryIO, NoReturn, TextIO, cast

from rdsrebin._errors import InputError
from rdsrebin._io.files import HEAD_BYTES, read_head, reading

GZIP_MAGIC = b"\x1f\x8b"
_MARKS = [  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that begins with `head`, or None if it is no text.

    Numbers and column names are ASCII in every code page, so taking any of them for Windows-1252 changes no value.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head.rstrip(b"\0") or head  # some writers pad their text
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.01 * len(head):
            return "utf-16-le" if odd > even else "utf-16-be"
        return None
    if sum(head.count(code) for code in (*range(1, 9), *range(14, 26), *range(27, 32))) > 0.01 * len(head):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_bytes(path: Path) -> BinaryIO:
    """The content of a file, unpacked if it is gzipped."""
    return cast(BinaryIO, gzip.open(path)) if read_head(path, 2) == GZIP_MAGIC else path.open("rb")


def unpacked_head(path: Path) -> bytes:
    """The first bytes of what `open_bytes` gives."""
    with reading(path, "gzip"), open_bytes(path) as file:
        return file.read(HEAD_BYTES)


def open_text(path: Path) -> TextIO:
    """A text file as a stream whose lines end in a line feed."""
    encoding = encoding_of(unpacked_head(path))
    if encoding is None:
        raise InputError(f"{path} holds binary data where text was expected. Check that it is the right file.")
    return io.TextIOWrapper(open_bytes(path), encoding, errors="replace")


def read_text(path: Path, limit: int = 1 << 26) -> str:
    """All of a text file of at most `limit` characters."""
    with reading(path, "text"), open_text(path) as file:
        text = file.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{path} has over {limit:,} characters, too many for such a file. Check that it is the one.")
    return text.rstrip("\0\x1a")


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object with no repeated key and only finite numbers."""

    def refuse(what: str) -> NoReturn:
        raise InputError(f"{path} is not a valid JSON object: {what}. Correct it.")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in pairs:
            if key in keys:
                refuse(f"'{key}' is given twice")
            keys[key] = value
        return keys

    text = read_text(path, 1 << 22)
    if encoding_of(unpacked_head(path)) == "cp1252":  # its text is passed on, so a wrong code page would show
        raise InputError(f"{path} is in a Windows code page, and does not say which. Save it as UTF-8.")
    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
        json.dumps(content, allow_nan=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        refuse(str(error))
    return content if isinstance(content, dict) else refuse("it does not begin with {")
