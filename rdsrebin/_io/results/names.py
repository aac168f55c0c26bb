"""The files of a result."""

import re
from collections.abc import Iterable
from pathlib import Path

from rdsrebin._settings import Settings

SINOGRAM, SUMMARY, RUN, REPORT = "sinogram.h5", "summary.json", "run.yaml", "report.png"
IMAGE, SIDECAR = "image.nii.gz", "image.json"
IMAGE_SD, REPLICATES = "image_sd.nii.gz", "image_replicates.nii.gz"
EXPORT_FILES = {"npy": ("sinogram.npy",), "nifti": ("sinogram.nii.gz",), "interfile": ("sinogram.hs", "sinogram.s")}
_FIXED = {SINOGRAM, SUMMARY, RUN, REPORT, IMAGE, SIDECAR, IMAGE_SD, REPLICATES}.union(*EXPORT_FILES.values())
_BY_FRAME = re.compile(r"sinogram_f\d+\.(hs|s)|image(_f\d+)?\.(hv|v)")
"""What `--export interfile` adds for the image and for each frame."""


def is_result_file(name: str) -> bool:
    """No file of another name is ever written or removed."""
    return name in _FIXED or bool(_BY_FRAME.fullmatch(name))


def files_of(settings: Settings, present: Iterable[str] | None = None) -> list[str]:
    """The names that a run with these settings writes.

    Those that depend on the number of frames are taken from `present`, by default the files in the run's folder.
    """
    stems = (("sinogram_f",) if settings.frames else ()) + (("image",) if settings.recon else ())
    if "interfile" not in settings.export:
        present = ()
    elif present is None:
        present = listed(folder_of(settings))
    return [
        SINOGRAM,
        *([IMAGE, SIDECAR] if settings.recon else []),
        *([IMAGE_SD, REPLICATES] if settings.recon and settings.bootstrap else []),
        *([REPORT] if settings.report else []),
        *(name for kind in settings.export for name in EXPORT_FILES[kind]),
        *sorted({name for name in present if name.startswith(stems) and _BY_FRAME.fullmatch(name)}),
        RUN,
        SUMMARY,
    ]


def listed(folder: Path) -> list[str]:
    try:
        return [file.name for file in folder.iterdir()]
    except OSError:
        return []


def folder_of(settings: Settings) -> Path:
    """`out`, or else `<events stem>_rebinned` in the working folder."""
    return settings.out or Path(f"{stem_of(settings.events[0])}_rebinned")


def stem_of(events: Path) -> str:
    """The name without its ending, which may be double as in .csv.gz or .l.hdr."""
    return Path(events.name.removesuffix(".gz").removesuffix(".hdr")).stem
