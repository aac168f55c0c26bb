"""Interfile headers: lines of `key := value` that describe a separate binary file."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.text import encoding_of, read_text
from rdsrebin._io.files import read_head
from rdsrebin._io.memory import require_memory
from rdsrebin._types import Array, Frames
from rdsrebin._version import __version__

_ORIENTATIONS = {"HF": "head_in", "FF": "feet_in"}
_ROTATIONS = {"S": "supine", "P": "prone"}
_CENTRE_REMARK = "z of the scanner's centre in the event file (mm)"
"""Interfile has no key for it, so the headers written here give it in a comment."""

_NUMBER_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}


def _plain(key: str) -> str:
    return re.sub(r"[\s_!%]", "", key).lower()


def is_interfile(head: bytes) -> bool:
    """Whether a file that begins with `head` is an Interfile header."""
    encoding = encoding_of(head)
    return bool(encoding and re.search(r"^\s*!?\s*interfile\s*:=", head.decode(encoding, "replace"), re.I | re.M))


class Header:
    """The keys of a header, found whatever their letter case, spaces, underscores and `!` or `%`.

    A key with no value counts as absent. Asking for an absent key with no default is a refusal that names it.
    """

    def __init__(self, path: Path, separator: str = ":=", content: str | None = None) -> None:
        """`content` is the header's text, where the file only wraps it."""
        self.path = path
        self._values: dict[str, str] = {}
        self._content = read_text(path, 1 << 22) if content is None else content
        for line in self._content.splitlines():
            key, _, value = line.partition(";")[0].partition(separator)
            if value.strip():
                self._values[_plain(key)] = value.strip()

    @property
    def centre_mm(self) -> float | None:
        """The event file's z at the middle of the planes, if this tool wrote the header."""
        remark = re.search(re.escape(_CENTRE_REMARK) + r"\s*:=\s*(-?\d{1,6}(\.\d*)?(e-\d+)?)", self._content)
        return float(remark[1]) if remark else None

    @property
    def patient_position(self) -> str | None:
        """From STIR's two keys."""
        first = [key for key, word in _ORIENTATIONS.items() if _plain(word) == self.word("patient orientation", "")]
        lying = [key for key, word in _ROTATIONS.items() if word == self.word("patient rotation", "")]
        return first[0] + lying[0] if first and lying else None

    def __contains__(self, key: str) -> bool:
        return _plain(key) in self._values

    def text(self, key: str, default: str | None = None) -> str:
        value = self._values.get(_plain(key), default)
        if value is None:
            raise InputError(f"{self.path} has no value for '{key}'. Add that line, or use the original header.")
        return value

    def word(self, key: str, default: str | None = None) -> str:
        """A value in lower case and without spaces, for comparing."""
        return _plain(self.text(key, default))

    def numbers(self, key: str, separator: str | None = ",") -> list[float]:
        """A value such as `{1, 2, 3}`, or a single number. The separator None stands for spaces."""
        text = self.text(key)
        try:
            values = [float(item) for item in text.strip("{} ").split(separator)]
        except ValueError:
            values = [math.nan]
        if not all(map(math.isfinite, values)):
            raise InputError(f"{self.path}: '{key}' is '{text}', which is no number. Correct that line.")
        return values

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        value, *others = self.numbers(key)
        if others:
            raise InputError(f"{self.path}: '{key}' is '{self.text(key)}', not one number. Correct that line.")
        return value

    def integer(self, key: str, default: int | None = None, least: int = 0) -> int:
        value = self.number(key, default)
        if value != int(value) or value < least:
            raise InputError(f"{self.path}: '{key}' is {value:g}, not a whole number from {least}. Correct that line.")
        return int(value)

    def data_file(self, key: str = "name of data file") -> Path:
        """The file that the header names; failing that, the file of the same name beside the header."""
        name = self.text(key).strip('"')
        beside = self.path.parent / PureWindowsPath(name).name
        for candidate in (self.path.parent / name, beside):
            try:
                if candidate.is_file():
                    return candidate
            except OSError:  # a folder of someone else's, or a name that no file can have
                continue
        raise InputError(f"{self.path} names the data file '{name}', which is missing. Put it beside the header.")

    def read_array(self, shape: tuple[int, ...], frame: int = 0, frame_values: int = 0, skipped: int = 0) -> Array:
        """Data as a float32 array in C order, with the header's number format, offset and scaling applied.

        It begins `skipped` values into a `frame`. Unless the header places them, frames are `frame_values` apart.
        """
        kind, size = _NUMBER_KINDS.get(self.word("number format")), self.integer("number of bytes per pixel")
        if kind is None or size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            raise InputError(
                f"{self.path}: {size}-byte '{self.text('number format')}' values are not read. Save them as floats."
            )
        order = "<" if self.word("imagedata byte order", "BIGENDIAN") == "littleendian" else ">"
        offset = self.integer("data offset in bytes [1]", self.integer("data offset in bytes", 0))
        offset = self.integer(f"data offset in bytes [{frame + 1}]", offset + frame * frame_values * size)
        offset += skipped * size
        path, count = self.data_file(), math.prod(shape)
        read_head(path)
        if (found := path.stat().st_size) < offset + count * size:
            raise InputError(
                f"{path} has {found:,} bytes, but {self.path.name} describes {offset + count * size:,}. "
                "It may be cut short; copy it again."
            )
        require_memory(count * (size + 4), str(path), "Use a coarser one.")
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.fromfile(path, f"{order}{kind}{size}", count, offset=offset).astype(np.float32)
            values *= self.number(f"image scaling factor [{frame + 1}]", 1)
        return values.reshape(shape)


def opening_keys(data_name: str, centre_mm: float, patient_position: str | None) -> dict[str, object]:
    """The first keys of a header for STIR, which takes the middle of the planes for the scanner's centre."""
    keys: dict[str, object] = {
        "!INTERFILE": "",
        f"; rdsrebin {__version__}, layout 1; {_CENTRE_REMARK}": f"{centre_mm:.6g}",
        "!imaging modality": "PT",
        "name of data file": data_name,
        "originating system": "Unknown",
        "!GENERAL DATA": "",
        "!GENERAL IMAGE DATA": "",
        "!type of data": "PET",
        "imagedata byte order": "LITTLEENDIAN",
    }
    if patient_position:
        keys["patient orientation"] = _ORIENTATIONS[patient_position[:2]]
        keys["patient rotation"] = _ROTATIONS[patient_position[2]]
    return keys


def time_keys(frames: Frames | None, frame_bytes: int) -> dict[str, object]:
    keys: dict[str, object] = {"number of time frames": len(frames) if frames else 1}
    for index, (start, duration) in enumerate(frames or ()):
        keys[f"image relative start time (sec)[{index + 1}]"] = f"{start:.12g}"
        keys[f"image duration (sec)[{index + 1}]"] = f"{duration:.12g}"
        keys[f"data offset in bytes[{index + 1}]"] = index * frame_bytes
    return keys


def as_text(keys: dict[str, object]) -> str:
    lines = (f"{key} := {value}".rstrip() + "\n" for key, value in (keys | {"!END OF INTERFILE": ""}).items())
    return "".join(lines)
