"""Draws the pictures of the README, docs/concepts.md and docs/tutorial.md, and prints the tutorial's table.

It runs the tutorial's own blocks, so the page and its pictures agree.

    python scripts/tutorial.py [--work DIR] [coordinates] [images] [reports]
"""

import argparse
import contextlib
import re
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle, Rectangle
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs/figures"
VARIANTS = {
    "No µ-map": "--mu-map none --scatter none",
    "No scatter correction": "--scatter none",
    "The fit above": None,
    "--method guided": "--method guided",
    "--resolution 8": "--resolution 8",
}
LESION_MM, VENTRICLE_MM = (36, -34, 20), (14, 2, 14)
LINE, MARK = "tab:blue", "tab:red"


def blocks(language: str) -> str:
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    return "".join(re.findall(rf"^```{language}\n(.*?)^```$", page, re.MULTILINE | re.DOTALL))


def shell(commands: str) -> None:
    subprocess.run(["bash", "-ec", commands], check=True)


def tutorial_scan() -> Path:
    if not Path("scan").exists():
        shell(blocks("sh"))
    return Path("scan")


def shrink(source: Path, target: Path, width: int) -> None:
    """A copy with a palette, which takes a third of the bytes."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((width, 4 * width), Image.Resampling.LANCZOS)
    picture.quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(target, optimize=True)


def save(figure: Figure, name: str) -> None:
    figure.savefig(name, dpi=100)
    shrink(Path(name), FIGURES / name, 1200)


def arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float], colour: str = "0.4") -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0})


def coordinates() -> None:
    figure = Figure((11.5, 3.7), layout="constrained")
    plane, sinogram, side = figure.subplots(1, 3, width_ratios=(1, 0.95, 1.35))
    theta, s, along = np.radians(35), 0.45, 0.4
    normal, direction = np.array([np.cos(theta), np.sin(theta)]), np.array([-np.sin(theta), np.cos(theta)])
    x, y = s * normal + along * direction

    plane.add_patch(Circle((0, 0), 1, fill=False, color="0.75", linewidth=7))
    arrow(plane, (-1.2, 0), (1.25, 0))
    arrow(plane, (0, -1.2), (0, 1.25))
    plane.plot(*(s * normal + np.outer((-1, 1), direction) * np.sqrt(1 - s**2)).T, "s-", color=LINE)
    arrow(plane, (0, 0), tuple(s * normal), "k")
    plane.add_patch(Arc((0, 0), 0.5, 0.5, theta2=np.degrees(theta)))
    plane.plot(x, y, "o", color=MARK)
    for text, *place in (("x", 1.17, -0.15), ("y", -0.14, 1.15), ("s", 0.13, 0.18), ("θ", 0.28, 0.03)):
        plane.text(*place, text, fontsize=12)
    plane.text(0.3, -0.35, "LOR", color=LINE)
    plane.text(0.22, 0.57, "source", color=MARK)
    plane.set(xlim=(-1.25, 1.3), ylim=(-1.25, 1.3), aspect=1, title="Across the scanner")

    angles = np.linspace(0, np.pi, 100)
    track = x * np.cos(angles) + y * np.sin(angles)
    sinogram.plot(track, np.degrees(angles), color=MARK)
    sinogram.plot(s, np.degrees(theta), "s", color=LINE)
    sinogram.plot(track[[0, -1]], (0, 180), "o", color="k", fillstyle="none", clip_on=False)
    sinogram.text(s + 0.08, np.degrees(theta), "that LOR", color=LINE)
    sinogram.text(0.5, 95, "the source's\ntrack", color=MARK, ha="right")
    sinogram.text(-0.95, 45, "The seam:\nboth circles are\nthe same line")
    arrow(sinogram, (-0.4, 18), (track[0] - 0.04, 3))
    arrow(sinogram, (-0.6, 50), (track[-1] - 0.02, 174))
    sinogram.set(xlim=(-1, 1), ylim=(180, 0), xlabel="s", ylabel="θ", title="The sinogram of a slice")
    sinogram.set_xticks((-1, 0, 1), ("−R", "0", "R"))
    sinogram.set_yticks((0, 90, 180), ("0", "π/2", "π"))

    for edge in np.linspace(-1.4, 1.4, 15):
        side.plot((edge, edge), (-1, 1), color="0.9", linewidth=0.8)
    for low in (-1.12, 1):
        side.add_patch(Rectangle((-1.4, low), 2.8, 0.12, color="0.75"))
    arrow(side, (-1.55, 0), (1.65, 0))
    side.plot((-1.2, 0.8), (-1, 1), "s-", color=LINE)
    side.plot(-0.2, 0, "o", color="k")
    side.plot(0.4, 0.6, "o", color=MARK)
    side.text(1.55, -0.17, "z", fontsize=12)
    side.text(-0.15, -0.36, "mid-point:\nthe z of --axial ssrb")
    side.text(0.28, 0.56, "source:\nthe z of --axial 3d", color=MARK, ha="right")
    side.text(-0.8, -0.82, "oblique LOR", color=LINE)
    side.text(0.95, -0.9, "slices", color="0.5")
    side.set(xlim=(-1.6, 1.7), ylim=(-1.25, 1.3), aspect=1, title="Along the scanner")
    plane.set_axis_off()
    side.set_axis_off()
    save(figure, "coordinates.png")


def images() -> None:
    scan, fits = tutorial_scan(), {}
    for number, (name, options) in enumerate(VARIANTS.items()):
        if options:
            shell(f"rdsrebin fit --config {scan}/run.yaml {options} --no-report --out variant{number}")
        fits[name] = nib.load(f"variant{number}/image.nii.gz" if options else scan / "image.nii.gz")
    phantom = nib.load("head/phantom.nii.gz")
    calibration, duration = (
        float(re.findall(rf"--{name} (\S+)", blocks("sh"))[0]) for name in ("calibration", "duration")
    )
    fits = {"Truth": nib.Nifti1Image(phantom.get_fdata() * calibration / duration, phantom.affine), **fits}

    page: dict = {}
    exec(blocks("python"), page)
    print("| Image | Lesion, kBq/mL | Ventricle, kBq/mL | Total, MBq |\n|---|---|---|---|")
    for name, image in fits.items():
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in page["readings"](image)) + " |")

    figure = Figure((12, 2.8), layout="constrained")
    panels, top = figure.subplots(1, len(fits)), fits["Truth"].get_fdata().max() / 1000
    for axes, (name, image) in zip(panels, fits.items(), strict=True):
        plane = round(nib.affines.apply_affine(np.linalg.inv(image.affine), LESION_MM)[2])
        low, high = nib.affines.apply_affine(image.affine, [np.full(3, -0.5), np.array(image.shape) - 0.5])
        extent = low[0], high[0], low[1], high[1]
        values = image.get_fdata()[:, :, plane].T / 1000
        shown = axes.imshow(values, "gray_r", vmin=0, vmax=top, origin="lower", extent=extent)
        axes.set(title=name, xlim=(-90, 90), ylim=(-110, 110), xticks=[], yticks=[])
    for text, place, corner in (("lesion", LESION_MM, (38, -104)), ("ventricle", VENTRICLE_MM, (15, 96))):
        panels[0].annotate(text, place[:2], corner, color=MARK, arrowprops={"arrowstyle": "->", "color": MARK})
    figure.colorbar(shown, ax=panels, label="kBq/mL", shrink=0.8, pad=0.01)
    save(figure, "tutorial-images.png")


def reports() -> None:
    shrink(tutorial_scan() / "report.png", FIGURES / "tutorial-report.png", 1200)
    data = ROOT / "sample_data"
    shell(f"rdsrebin fit '{data}/events.h5' --sensitivity '{data}/sens.npy' --fbp")
    shrink(Path("events_rebinned/report.png"), ROOT / "docs/report.png", 1400)


def main() -> None:
    parts = {part.__name__: part for part in (coordinates, images, reports)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--work", type=Path, help="keep the scans and fits in this folder, and reuse those in it")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"choose from {', '.join(parts)}, not {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as temporary:
        work = options.work or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(work):
            for name in options.parts or parts:
                parts[name]()


if __name__ == "__main__":
    main()
