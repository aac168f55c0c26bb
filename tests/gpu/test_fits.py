"""Whole commands with `--device gpu`, against the same commands on the CPU."""

import csv

import h5py
import nibabel
import numpy as np
import pytest
from support import small_scan
from support.oblique_scans import traced
from support.stand_in.cupy import new_ledger

from rdsrebin import fit_density
from rdsrebin._backends.cuda.gpu import open_gpu
from rdsrebin._density.observed import Observed
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.image_grid import ImageGrid
from rdsrebin._pipeline.steps import device as sizing
from rdsrebin._recon.direct import direct_projections
from rdsrebin._recon.solver import PoissonTv

MAP = "--sensitivity sens.npy"
FIXED = f"{MAP} --lambda 1 --aspect 2"
VOLUME = "--slices 3 --z-range -20 25"
RUNS = {
    "automatic": f"{MAP} --angles 12 --bins 16 --fbp",
    "volume": f"{MAP} {VOLUME} --aspect 2 --z-aspect 1 --angles 6 --bins 8 --fbp --filter hann --image-size 40",
    "frames": f"{FIXED} --frames 2x10,1x15 --boundary periodic --randoms none",
    "attenuation": f"{FIXED} --mu-map mu.nii",
    "randoms": f"{FIXED} --randoms randoms.npy",
    "degree 0": f"{FIXED} --degree 0 --schatten 2",
    "degree 2": f"{FIXED} --z-aspect 1 {VOLUME} --degree 2 --schatten inf --knots 6x8",
    "degree 3": f"{FIXED} --degree 3 --knots 6x8",
    "apgd": f"{FIXED} --solver apgd --knots 12x16 --max-iterations 10",
    "histogram": f"{MAP} --method histogram {VOLUME}",
    "kde": f"{MAP} --method kde {VOLUME}",
    "guided": f"{MAP} --method guided --aspect 2 --angles 12 --bins 16",
    "tv": f"{FIXED} --recon tv",
    "em-tv": f"{FIXED} --z-aspect 1 {VOLUME} --angles 12 --bins 16 --recon em-tv",
}


def write_inputs():
    small_scan.write_scan()
    with h5py.File("events.h5", "a") as file:
        file["delayed"] = np.arange(len(file["s"])) % 20 == 0
    np.save("randoms.npy", 0.3 * small_scan.SENSITIVITY)
    affine = np.diag([8.0, 8, 8, 1])
    affine[:2, 3] = -44
    nibabel.Nifti1Image(np.full((12, 12, 1), 0.096, np.float32), affine).to_filename("mu.nii")


@pytest.fixture
def fit(cli):
    write_inputs()

    def run(flags, device="gpu"):
        cli("fit", "events.h5", *flags.split(), "--device", device, "--out", device, "--overwrite", "--no-report")
        return small_scan.summary(device)

    return run


def assert_alike(tmp_path, tolerance=2e-3):
    pairs = [[small_scan.dataset(out, name) for out in ("cpu", "gpu")] for name in ("sinogram", "sensitivity")]
    if (tmp_path / "cpu/image.nii.gz").exists():
        pairs.append([nibabel.load(f"{out}/image.nii.gz").get_fdata() for out in ("cpu", "gpu")])
    for on_cpu, on_gpu in pairs:
        assert np.linalg.norm(on_gpu - on_cpu) < tolerance * np.linalg.norm(on_cpu)


@pytest.mark.parametrize("run", RUNS)
def test_a_fit_gives_what_the_cpu_gives(gpu, fit, tmp_path, run):
    on_cpu, on_gpu = fit(RUNS[run], "cpu"), fit(RUNS[run])
    assert (on_cpu["device"], on_gpu["device"]) == ("cpu", "gpu")
    assert on_gpu["events"] == on_cpu["events"]
    assert_alike(tmp_path)


def test_a_fit_on_a_lattice_of_crystals_gives_what_the_cpu_gives(gpu, fit, tmp_path):
    (tmp_path / "ring.yaml").write_text("{name: ring, blocks: 12, crystals: [4, 3], pitch: [9, 16], distance: 80}")
    lattice = load_scanner(tmp_path / "ring.yaml", Monitor()).lattice()
    chance = np.exp(-((lattice.s - 15 * np.cos(lattice.theta)) ** 2) / 400) * lattice.mass
    plane, line = np.nonzero(np.random.default_rng(0).poisson(chance / chance.mean(), (2, *chance.shape)))[1:]
    with h5py.File("events.h5", "w") as file:
        file.update(theta=lattice.theta[line], s=lattice.s[line], z=lattice.z[plane])
    for device in ("cpu", "gpu"):
        fit("--scanner ring.yaml --lambda 1 --aspect 2 --z-aspect 1 --angles 12 --bins 16", device)
    assert_alike(tmp_path)


@pytest.mark.parametrize("command", ["resample fitted --bins 20 --fbp", "recon fitted --recon tv"])
def test_a_command_on_a_result_gives_what_the_cpu_gives(gpu, fit, cli, tmp_path, command):
    cli("fit", "events.h5", *FIXED.split(), "--out", "fitted", "--no-report")
    for device in ("cpu", "gpu"):
        cli(*command.split(), "--device", device, "--out", device, "--no-report")
    assert_alike(tmp_path)


def test_compare_gives_what_the_cpu_gives(gpu, fit, cli, tmp_path):
    for device in ("cpu", "gpu"):
        cli("compare", "events.h5", *FIXED.split(), "--bins", 16, "--device", device, "--out", device, "--no-report")
    on_cpu, on_gpu = (
        csv.DictReader((tmp_path / out / "compare.csv").read_text().splitlines()) for out in ("cpu", "gpu")
    )
    for ours, theirs in zip(on_gpu, on_cpu, strict=True):
        scores = [key for key in ours if "likelihood" in key]
        assert scores and [float(ours[key]) for key in scores] == pytest.approx(
            [float(theirs[key]) for key in scores], abs=0.05
        )


@pytest.mark.parametrize(("ndim", "knots"), [(1, 30), (2, 10)])
def test_fit_density_gives_what_the_cpu_gives(gpu, ndim, knots):
    points = np.random.default_rng(0).beta(2, 4, (1000, ndim))
    options = {"sensitivity": lambda x: 1 + x[:, 0], "lam": 0.1, "aspect": 1, "tolerance": 0.03}
    on_cpu, on_gpu = (fit_density(points, [(0, 1)] * ndim, knots, device=name, **options) for name in ("cpu", "gpu"))
    np.testing.assert_allclose(on_gpu.pdf(points), on_cpu.pdf(points), rtol=5e-3)


@pytest.mark.parametrize("flags", [FIXED, f"{FIXED} --degree 2 --knots 6x8 --randoms randoms.npy"])
def test_iterations_add_only_a_few_numbers_to_the_transfers(ledger, fit, flags):
    ledgers = []
    for iterations in (20, 200):
        ledgers.append(new_ledger())
        fit(f"{flags} --tolerance 1e-12 --max-iterations {iterations}")
    short, long = ledgers
    assert long.launches["penalty_step"] - short.launches["penalty_step"] == 180
    assert long.uploads - short.uploads < 5 and long.downloads - short.downloads < 20
    assert long.bytes_down - short.bytes_down < 300


@pytest.mark.parametrize("flags", ["--fbp", "--resolution 20 --bootstrap 2", "--method guided --recon em-tv"])
def test_oblique_events_with_tof_give_what_the_cpu_gives(gpu, fit, tmp_path, flags):
    traced(prompts=60_000).write()
    grid = "--scanner crystals.txt --mu-map mu.nii.gz --radius 60 --slices 8 --angles 12 --bins 12 --knots 8x12x12"
    on_cpu, on_gpu = (fit(f"{grid} --aspect 1 --z-aspect 1 {flags}", device) for device in ("cpu", "gpu"))
    assert on_gpu["device"] == "gpu" and len(on_gpu["lesions"]) == len(on_cpu["lesions"])
    assert_alike(tmp_path, 0.02)


def test_steps_on_an_image_transfer_nothing(ledger):
    backend = open_gpu().backend
    counts, weight = backend.to_device(np.random.default_rng(0).uniform(1, 9, (2, 2, 12, 16)), np.float32)
    grid = SinogramGrid(12, 16, 50.0, 2, (0, 1))
    observed = Observed(grid.mesh(), counts[None], weight)
    solver = PoissonTv(backend, direct_projections(backend, observed, grid.radius_mm, ImageGrid.over(grid)))
    ledger = new_ledger()
    solver.iterate(1.0, 5)
    assert ledger.launches["variation_image"] >= 5 and ledger.uploads == ledger.downloads == 0


@pytest.mark.parametrize(
    "flags", [f"{MAP} --aspect 2", f"{FIXED} --z-aspect 1 --slices 8 --z-range -20 25 --axial ssrb --fbp"]
)
def test_a_fit_stays_within_the_memory_that_was_asked_for(ledger, fit, monkeypatch, flags):
    jobs = []
    monkeypatch.setattr(sizing, "job_of", lambda *given, job_of=sizing.job_of: jobs.append(job_of(*given)) or jobs[0])
    fit(flags)
    assert ledger.peak_bytes < jobs[0].device_bytes - sizing.BYTES_BESIDES < 10 * ledger.peak_bytes


def test_nothing_comes_down_for_a_chunk_of_events(ledger, fit):
    ledgers = []
    for files in (1, 5):
        for seed in range(1, files):
            small_scan.write_scan(f"more{seed}.h5", seed)
        ledgers.append(new_ledger())
        more = " ".join(f"more{seed}.h5" for seed in range(1, files))
        fit(f"{more} {FIXED} --randoms none --tolerance 1e-12 --max-iterations 3")
    assert [ledger.launches["count_events"] for ledger in ledgers] == [1, 5]
    assert ledgers[0].downloads == ledgers[1].downloads
