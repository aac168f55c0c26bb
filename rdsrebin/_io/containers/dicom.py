"""Siemens raw data in DICOM: an Interfile header in a private element, and the data in another or before the file."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rdsrebin._errors import InputError
from rdsrebin._io.files import reading

_PTD_MAGIC = b"LARGE_PET_LM_RAWDATA"
_PTD_TAIL = 4 + len(_PTD_MAGIC)
_HEADER_TAGS, _DATA_TAG = (0x00291010, 0x00291110), 0x7FE11010
_MOST_HEADER_BYTES = 1 << 24
_DEFLATED = "1.2.840.10008.1.2.1.99"


@dataclass(frozen=True)
class Wrapped:
    """What a DICOM or `.ptd` file holds."""

    header: str | None
    """The Interfile text, if there is one."""
    offset: int = 0
    length: int = 0
    """The bytes of data from `offset` on, as the file states them."""


def is_dicom(head: bytes) -> bool:
    return head.startswith(b"DICM", 128)


def is_ptd(path: Path) -> bool:
    """Whether the file is, or is named as, data followed by a DICOM file, that file's length and a signature."""
    return path.suffix.lower() == ".ptd" or _tail(path).endswith(_PTD_MAGIC)


def unwrap(path: Path, head: bytes) -> Wrapped:
    """The header of a DICOM or `.ptd` file, and where its data lies. The data itself is not read."""
    tail = _tail(path)
    if not tail.endswith(_PTD_MAGIC):
        if not is_dicom(head):
            raise InputError(f"{path} lacks the header that ends a .ptd file. It may be cut short; copy it again.")
        with reading(path, "DICOM"), path.open("rb") as file:
            return _parse(path, file)
    length = int.from_bytes(tail[:4], "little")
    start = path.stat().st_size - _PTD_TAIL - length
    if start < 0 or length > _MOST_HEADER_BYTES:
        raise InputError(f"{path} gives its DICOM header {length:,} bytes, which cannot be. Copy the file again.")
    with reading(path, "DICOM"), path.open("rb") as file:
        file.seek(start)
        return Wrapped(_parse(path, io.BytesIO(file.read(length))).header, 0, start)


def _tail(path: Path) -> bytes:
    with reading(path, "a file"), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _PTD_TAIL, 0))
        return file.read()


def _parse(path: Path, file: Any) -> Wrapped:
    try:
        import pydicom
    except ImportError:
        raise InputError(f"{path} is or holds a DICOM file. To read it: pip install 'rdsrebin[dicom]'") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about elements that are not used
        dataset: Any = pydicom.dcmread(file, defer_size=1024, force=True)
        header, data = _interfile(dataset, file), dataset.get_item(_DATA_TAG, keep_deferred=True)
        if header and dataset.file_meta.get("TransferSyntaxUID") == _DEFLATED:
            raise InputError(f"{path} is deflated DICOM, which is not read. Export it uncompressed.")
    return Wrapped(header, data.value_tell, data.length) if hasattr(data, "value_tell") else Wrapped(header)


def _interfile(dataset: Any, file: Any) -> str | None:
    """Some releases of the scanner's software put a binary header in the first element, and the text in the second."""
    for tag in _HEADER_TAGS:
        element = dataset.get_item(tag, keep_deferred=True)
        if hasattr(element, "value_tell") and element.length <= _MOST_HEADER_BYTES:
            file.seek(element.value_tell)
            content: bytes = element.value or file.read(element.length)
            if not content.startswith(b"SV10") and b"INTERFILE" in content[:256].upper():
                return content.replace(b"\0", b"\n").decode("cp1252", "replace")
    return None
