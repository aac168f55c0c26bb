"""Runs STIR's programs, from the folder that STIR_BIN names or else from the PATH, in the working folder."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

FBP2D = shutil.which("FBP2D", path=os.environ.get("STIR_BIN"))
needs_stir = pytest.mark.skipif(not FBP2D, reason="needs STIR's programs: set STIR_BIN")


def stir(program, *arguments):
    folder = Path(FBP2D).resolve().parent
    config = next(folder.parent.glob("share/STIR-*/config"), None)  # which activating its environment would name
    settings = {"STIR_CONFIG_DIR": str(config)} if config else {}
    done = subprocess.run(
        [folder / program, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=settings | {"OMP_NUM_THREADS": "1"} | dict(os.environ),
        timeout=300,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-1000:]


def write_keys(path, first, keys, last="END"):
    Path(path).write_text("".join(f"{key} := {value}\n" for key, value in {first: "", **keys, last: ""}.items()))
    return path


def fbp2d(sinogram):
    stir("FBP2D", write_keys("fbp.par", "FBP2DParameters", {"input file": sinogram, "output filename prefix": "fbp"}))
    return read_image("fbp.hv")


def read_image(header):
    """The (z, y, x) values of an image that STIR wrote, and the z, y and x of its voxels. z is 0 in the middle."""
    lines = (line.partition(":=") for line in Path(header).read_text().splitlines())
    keys = {key.strip("! "): value.strip() for key, _, value in lines}
    z, y, x = (
        np.arange(int(keys[f"matrix size [{i}]"])) * float(keys[f"scaling factor (mm/pixel) [{i}]"])
        + float(keys[f"first pixel offset (mm) [{i}]"])
        for i in (3, 2, 1)
    )
    values = np.fromfile(keys["name of data file"], "<f4").reshape(len(z), len(y), len(x))
    return values, np.array(np.meshgrid(z - z[-1] / 2 + z[0] / 2, y, x, indexing="ij"))


def write_template(scanner, views, bins, segments):
    """A header with no data, for (planes, least, most ring difference) segments that are not arc-corrected."""
    planes, least, most = (f"{{{','.join(map(str, numbers))}}}" for numbers in zip(*segments, strict=True))
    keys = {"name of data file": "template.s", "!imaging modality": "PT", "!type of data": "PET"}
    keys |= {"!PET data type": "Emission", "applied corrections": "{None}", "imagedata byte order": "LITTLEENDIAN"}
    keys |= {"!number format": "float", "!number of bytes per pixel": 4, "number of dimensions": 4}
    sizes = {"tangential coordinate": bins, "axial coordinate": planes, "view": views, "segment": len(segments)}
    for axis, (label, size) in enumerate(sizes.items(), 1):
        keys |= {f"matrix axis label [{axis}]": label, f"!matrix size [{axis}]": size}
    keys |= {"minimum ring difference per segment": least, "maximum ring difference per segment": most}
    Path("template.s").touch()
    return write_keys("template.hs", "!INTERFILE", keys | scanner, "!END OF INTERFILE")
