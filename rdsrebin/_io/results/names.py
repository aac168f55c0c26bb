"""The files of a result."""

from pathlib import Path

from rdsrebin._settings import Settings

SINOGRAM, SUMMARY, RUN, REPORT = "sinogram.h5", "summary.json", "run.yaml", "report.png"
IMAGE, SIDECAR = "image.nii.gz", "image.json"
EXPORT_FILES = {"npy": ("sinogram.npy",), "nifti": ("sinogram.nii.gz",), "interfile": ("sinogram.hs", "sinogram.s")}
ALL = {SINOGRAM, SUMMARY, RUN, REPORT, IMAGE, SIDECAR}.union(*EXPORT_FILES.values())
"""No file of another name is ever written or removed."""


def files_of(settings: Settings) -> list[str]:
    """The names that a run with these settings writes."""
    return [
        SINOGRAM,
        *([IMAGE, SIDECAR] if settings.recon else []),
        *([REPORT] if settings.report else []),
        *(name for kind in settings.export for name in EXPORT_FILES[kind]),
        RUN,
        SUMMARY,
    ]


def folder_of(settings: Settings) -> Path:
    """`out`, or else `<events stem>_rebinned` in the working folder."""
    return settings.out or Path(f"{stem_of(settings.events[0])}_rebinned")


def stem_of(events: Path) -> str:
    """The name without its ending, which may be double as in .csv.gz or .l.hdr."""
    return Path(events.name.removesuffix(".gz").removesuffix(".hdr")).stem
