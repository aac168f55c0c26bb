"""MetaImage volumes, as ITK and GATE write them: a .mhd header with a data file, or one .mha file."""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header
from rdsrebin._io.files import read_head, reading
from rdsrebin._io.memory import require_memory
from rdsrebin._pet.geometry import Volume
from rdsrebin._types import Array

_LAST_LINE = re.compile(rb"^[ \t]*ElementDataFile[ \t]*=.*(\n|\Z)", re.IGNORECASE | re.MULTILINE)
_HEADER_BYTES = 1 << 20
_TYPES = {"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i4", "longlong": "i8"}
_TYPES |= {f"u{name}": code.replace("i", "u") for name, code in _TYPES.items() if "i" in code}


def is_metaimage(head: bytes) -> bool:
    return bool(re.search(rb"^[ \t]*NDims[ \t]*=", head, re.IGNORECASE | re.MULTILINE))


def read_metaimage(path: Path) -> tuple[Volume, bool, tuple[Path, ...]]:
    """A 2D or 3D image with its affine in mm, whether the header states a position, and the files read."""
    if not (last := _LAST_LINE.search(head := read_head(path, _HEADER_BYTES))):
        raise InputError(f"{path} has no line 'ElementDataFile'. Add it, or use the original header.")
    header = Header(path, "=", head[: last.end()].decode("utf-8-sig", "surrogateescape"))
    axes = header.integer("NDims")
    if axes not in (2, 3) or header.integer("ElementNumberOfChannels", 1) != 1:
        raise InputError(f"{path} is not one 2D or 3D image with a number in each voxel. Save one volume of it.")
    shape = _vector(header, ["DimSize"], axes)
    steps = _vector(header, ["ElementSpacing", "ElementSize"], axes)
    if shape is None or steps is None or not ((shape >= 1) & (shape % 1 == 0) & (steps > 0)).all():
        raise InputError(f"{path} needs a whole, positive 'DimSize' and a positive 'ElementSpacing'. Correct them.")
    directions = _vector(header, ["TransformMatrix", "Rotation", "Orientation"], axes**2)
    offset = _vector(header, ["Offset", "Position", "Origin"], axes)
    affine = np.eye(4)
    affine[:axes, :axes] = (np.eye(axes) if directions is None else directions.reshape(axes, axes).T) * steps
    affine[:axes, 3] = -affine[:axes, :axes] @ (shape - 1) / 2 if offset is None else offset
    if np.linalg.cond(affine[:3, :3]) > 1e9:
        raise InputError(f"{path} has a 'TransformMatrix' that gives its voxels no volume. Correct it.")

    name = header.text("ElementDataFile")
    if name.upper().startswith("LIST") or re.search(r"%\d*d", name):
        raise InputError(f"{path} keeps each plane in a file of its own. Save it as one .mha file.")
    data, start = (path, last.end()) if name.upper() == "LOCAL" else (header.data_file("ElementDataFile"), 0)
    sizes = [*map(int, shape), 1][:3]
    values = _values(header, data, start, math.prod(sizes)).reshape(sizes[::-1]).T
    return Volume(values, affine), offset is not None, tuple(dict.fromkeys((path, data)))


def _vector(header: Header, keys: list[str], length: int) -> Array | None:
    """The numbers under the first of these keys that is there."""
    key = next((key for key in keys if key in header), None)
    if key is None:
        return None
    numbers = header.numbers(key, separator=None)
    if len(numbers) != length:
        raise InputError(f"{header.path}: '{key}' has {len(numbers)} numbers, not {length}. Correct that line.")
    return np.array(numbers)


def _values(header: Header, data: Path, start: int, count: int) -> Array:
    def flag(key: str, default: str = "false") -> bool:
        return header.word(key, default)[0] in "t1"

    code = _TYPES.get(header.word("ElementType").removeprefix("met"))
    if code is None or not flag("BinaryData", "true"):
        raise InputError(f"{header.path}: only binary numbers are read. Save it with 'ElementType = MET_FLOAT'.")
    kind = np.dtype((">" if flag("BinaryDataByteOrderMSB") or flag("ElementByteOrderMSB") else "<") + code)
    size, skipped = count * kind.itemsize, header.integer("HeaderSize", 0, least=-1)
    require_memory(2 * size + 4 * count, str(header.path), "Use a coarser one.")
    with reading(data, "MetaImage data"), data.open("rb") as file:
        file.seek(max(data.stat().st_size - size, start) if skipped < 0 else skipped or start)  # −1: at the file's end
        content = (
            zlib.decompressobj(47).decompress(file.read(), size + 1) if flag("CompressedData") else file.read(size + 1)
        )
    if len(content) < size:
        raise InputError(
            f"{data} has {len(content):,} bytes of voxels, but {header.path.name} describes {size:,}. "
            "Check 'DimSize' and 'ElementType', or copy it again."
        )
    if len(content) > size and data != header.path:
        raise InputError(f"{data} holds more than {header.path.name} describes. Check 'DimSize' and 'ElementType'.")
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.frombuffer(content, kind, count).astype(np.float32)
        slope, offset = (f"ElementToIntensityFunction{part}" for part in ("Slope", "Offset"))
        return values * header.number(slope, 1) + header.number(offset, 0)
