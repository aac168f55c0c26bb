"""Files that are given as events by mistake, and where they belong."""

from pathlib import Path

from rdsrebin._errors import InputError
from rdsrebin._io.containers.interfile import Header, is_interfile
from rdsrebin._io.results.names import SINOGRAM

_NORMALISATION = "a normalisation file", "Pass the mMR's as --sensitivity"
_BY_ENDING = {
    (".yaml", ".yml"): (
        "a YAML file",
        "Pass settings as --config, a scanner as --scanner, or jobs to `rdsrebin batch`",
    ),
    (".nii", ".nii.gz"): ("a NIfTI file", "Pass a map as --sensitivity or --mu-map"),
    (".lut", ".hscan", ".geom", ".glut", ".ghscan"): ("a crystal table", "Pass it as --scanner"),
    (".n",): _NORMALISATION,
}
_BY_INTERFILE_TYPE = {
    "normalization": _NORMALISATION,
    "emission": ("a sinogram", "`rdsrebin recon` reconstructs it"),
    "image": ("an image", "Pass an attenuation map as --mu-map"),
}


def refuse_other_input(path: Path, head: bytes) -> None:
    """For a file that could not be read as events: say so if it is another of the files that rdsrebin deals with."""
    if found := _kind(path, head):
        raise InputError(f"{path} is {found[0]}, not an event file. {found[1]}.") from None


def _kind(path: Path, head: bytes) -> tuple[str, str] | None:
    if path.name == SINOGRAM:
        return "a result", "`rdsrebin recon` and `resample` take it, and summary.json beside it describes it"
    if is_interfile(head):
        header = Header(path)
        kind = header.word("PET data type", "")
        return _BY_INTERFILE_TYPE.get(kind) if kind == "normalization" or "matrix size [1]" in header else None
    return next((found for endings, found in _BY_ENDING.items() if path.name.lower().endswith(endings)), None)
