import numpy as np
import pytest
from support.event_files import PLANE, SPACE, Listener, ring_events, save_hdf5

from rdsrebin import InputError
from rdsrebin._io.maps.sensitivity import write_sensitivity
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.scanners.sensitivity import SensitivityMap
from rdsrebin._pipeline.steps.events import first_chunk
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import Settings

FLAT, DEEP = ring_events(500, PLANE), ring_events(500, SPACE)
STATED = {"fov_radius_mm": 100}


def load(events, monitor=None, **settings):
    return load_inputs(Settings(events=(events,), **settings), monitor or Listener())


@pytest.fixture
def stored_map(tmp_path):
    values = np.arange(1.0, 5)[:, None, None] * np.ones((6, 8))
    write_sensitivity(tmp_path / "map.h5", SensitivityMap(values, 80, (-20, 20)))
    return tmp_path / "map.h5"


def test_the_radius_comes_from_the_option_then_the_map_then_the_events_file(stored_map):
    assert load(FLAT | STATED, sensitivity=np.ones((6, 8))).grid == SinogramGrid(6, 8, 100)
    assert load(FLAT | STATED, sensitivity=stored_map).grid.radius_mm == 80
    cropped = load(FLAT | STATED, sensitivity=stored_map, radius=60, bins=20)
    assert (cropped.grid, cropped.sensitivity.radius_mm) == (SinogramGrid(6, 20, 60), 80)


def test_with_no_map_the_events_give_the_radius_and_a_stray_does_not():
    monitor, s = Listener(), np.r_[np.linspace(-20, 41.23, 20_000), 1e6]
    inputs = load({"theta": 0 * s, "s": s}, monitor)
    assert inputs.grid == SinogramGrid(256, 256, 41.3)
    assert inputs.sensitivity.values.tolist() == [[1]]
    assert ["41.3 mm" in monitor.notices[0], "1 everywhere" in monitor.notices[1]] == [True, True]


@pytest.mark.parametrize(("s", "radius"), [(0, 1), (-7, 7.01)])
def test_one_event_gives_a_radius_that_holds_it(s, radius):
    assert load({"theta": [1], "s": [s]}).grid.radius_mm == radius


def test_slices_follow_the_map(stored_map):
    assert load(DEEP, sensitivity=stored_map).grid == SinogramGrid(6, 8, 80, 4, (-20, 20))
    assert load(DEEP, sensitivity=stored_map, z_range=(0, 20)).grid.slices == 2
    for inputs in (load(DEEP, sensitivity=stored_map, slices=1), load(FLAT, sensitivity=stored_map)):
        assert inputs.grid == SinogramGrid(6, 8, 80)
        np.testing.assert_array_equal(inputs.sensitivity.values, np.full((6, 8), 2.5))


def test_the_events_give_the_z_range_if_nothing_else_does():
    monitor, z = Listener(), (DEEP["z1"] + DEEP["z2"]) / 2
    assert load(DEEP | STATED).grid.slices == 1
    low, high = load(DEEP | STATED, monitor, slices=5).grid.z_range_mm
    assert z.min() - 0.11 < low < z.min() and z.max() < high < z.max() + 0.11
    assert "--z-range" in monitor.notices[0]


def test_a_scanner_gives_the_grid_and_the_rings():
    ring = 4.0625
    events = {name: values[:2] for name, values in FLAT.items()} | {"z1": [ring / 2] * 2, "z2": [ring / 2, -2.5 * ring]}
    inputs = load(events, scanner="mmr", sensitivity=np.ones((6, 8)), max_ring_difference=1)
    assert inputs.grid.shape == (127, 6, 8)
    assert first_chunk(inputs.source)["ring_difference"].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("events", "settings", "message"),
    [
        (FLAT, {"sensitivity": np.ones((6, 8))}, r"--radius.*\|s\| = 5"),
        (DEEP | STATED, {"sensitivity": np.ones((3, 6, 8))}, "3 planes.*--z-range"),
        (FLAT, {"slices": 4}, "no z1.*--slices"),
        (FLAT, {"z_range": (0, 1)}, "no z1.*--z-range"),
        (FLAT | {"z1": np.ones(500), "z2": np.ones(500)}, {"slices": 4}, "one z"),
        (FLAT, {"frames": "2x5"}, "no times"),
        (FLAT, {"randoms": "delayed"}, "no delayed"),
        (DEEP, {"max_ring_difference": 3}, "--scanner"),
        ({"theta": [np.nan], "s": [1]}, {}, "no events that define a line"),
        (DEEP, {"angles": 16384, "bins": 16384, "slices": 16384}, "bins is past the limit"),
        (DEEP, {"knots": (16384,) * 3, "slices": 2}, "knots is past the limit"),
    ],
)
def test_refusals(events, settings, message):
    with pytest.raises(InputError, match=message):
        load(events, **settings)


def test_a_grid_past_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr("rdsrebin._io.memory.available_bytes", lambda: 10**9)
    with pytest.raises(InputError, match=r"4096 × 4096 bins needs about 3.4 GB.*1.0 GB is free.*--bins"):
        load(FLAT, angles=4096, bins=4096)


@pytest.mark.parametrize(("divisor", "stated"), [(1000, {}), (10, STATED)])
def test_endpoints_in_another_unit_are_warned_of(divisor, stated):
    monitor = Listener()
    load({name: values / divisor for name, values in FLAT.items()} | stated, monitor)
    assert "--length-unit" in monitor.warnings[0]


def test_every_file_is_a_dependency(tmp_path, stored_map):
    events = save_hdf5(tmp_path / "e.h5", ring_events(50, (*PLANE, "time")))
    np.save(tmp_path / "r.npy", np.ones((2, 6, 8)))
    (tmp_path / "f.txt").write_text("2x20")
    inputs = load(events, sensitivity=stored_map, frames=tmp_path / "f.txt", randoms=tmp_path / "r.npy")
    assert set(inputs.files) == set(tmp_path.iterdir())
    assert (inputs.frames, inputs.randoms.shape) == (((0, 20), (20, 20)), (2, 1, 6, 8))
