"""Several bed positions over a long, uniform rod, whose photons are traced to a ring that is 48 mm long."""

import numpy as np
import pytest
from support.event_files import Listener, crystal_table, opened
from support.scanner_files import SMALL

from rdsrebin import InputError, rebin
from rdsrebin._pipeline.steps.inputs import load_inputs
from rdsrebin._settings import Settings

HALF_LIFE, DECAYS_PER_S_AND_MM = 100.0, 1500


def bed(position, start, duration, seed=0, rate=DECAYS_PER_S_AND_MM):
    """Events whose clock begins anew. The rod has a radius of 20 mm."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, duration, round(rate * 48 * duration)))
    times = times[rng.random(len(times)) < 0.5 ** ((start + times) / HALF_LIFE)]
    across = 20 * np.sqrt(rng.random(len(times))) * np.exp(2j * np.pi * rng.random(len(times)))
    ids = SMALL.detect(np.c_[across.real, across.imag, rng.uniform(-24, 24, len(times))], rng)
    stated = {"bed_position_mm": [position], "start_s": [start], "duration_s": [duration]}
    return {"det1": ids[0], "det2": ids[1], "time": np.linspace(0, duration, ids.shape[1])} | stated


def without(events, *names):
    return {name: values for name, values in events.items() if name not in names}


def spread_over_the_faces(events, ring):
    columns, rng = opened(events, scanner=ring)[0], np.random.default_rng(0)
    for end in "12":
        across, along = rng.uniform(-0.5, 0.5, (2, len(columns["time"])))
        hit = (columns["x" + end] + 1j * columns["y" + end]) * np.exp(2j * np.pi * across / SMALL.per_ring)
        columns |= {"x" + end: hit.real, "y" + end: hit.imag, "z" + end: columns["z" + end] + SMALL.pitch * along}
    return without(events, "det1", "det2") | columns


@pytest.fixture
def ring(tmp_path):
    return crystal_table(tmp_path / "ring.txt", SMALL.centres)


@pytest.mark.parametrize("on_crystals", [True, False])
def test_the_rod_is_level_through_the_overlap_and_as_bright_as_from_one_position(ring, on_crystals):
    beds = [bed(0, 0, 10), bed(31, 100, 20, seed=1)]
    if not on_crystals:
        beds = [spread_over_the_faces(events, ring) for events in beds]
    options = {"scanner": ring, "method": "histogram", "angles": 12, "bins": 15, "radius": 30}
    options |= {"recon": "fbp", "half_life": HALF_LIFE, "calibration": 1, "threads": 1}
    both = rebin(beds, z_range=(-16, 48), slices=8, **options)
    one = rebin(beds[0], z_range=(-16, 16), slices=4, **options)
    level = np.asarray(both.image).sum(axis=(0, 1)) / np.asarray(one.image).sum(axis=(0, 1)).mean()
    np.testing.assert_allclose(level, 1, atol=0.05)


def test_the_grid_covers_every_position_and_a_map_is_of_one(ring):
    beds = bed(-100, 0, 10, rate=5), bed(-70, 10, 5, rate=5)
    inputs = load_inputs(Settings(events=beds, scanner=ring), Listener())
    assert (inputs.grid.slices, inputs.grid.z_range_mm) == (23 + 15, (-123, -47))
    np.testing.assert_allclose(inputs.scanner.centres, SMALL.centres, atol=1e-4)

    np.savez(ring.with_name("map.npz"), sensitivity=np.ones((4, 6, 8)), fov_radius_mm=40, z_range_mm=(-20, 20))
    plain = [without(events, "det1", "det2") | opened(events, scanner=ring)[0] for events in beds]
    inputs = load_inputs(Settings(events=tuple(plain), sensitivity=ring.with_name("map.npz")), Listener())
    np.testing.assert_allclose(inputs.sensitivity.values[:, 0, 0], [1, 1, 1, 1.5, 0.5, 0.5, 0.5])
    with pytest.raises(InputError, match="--scanner"):
        load_inputs(Settings(events=tuple(plain), radius=40), Listener())


def test_what_cannot_be_weighed_is_said(ring):
    def warnings(*beds, **settings):
        load_inputs(Settings(events=beds, scanner=ring, **settings), monitor := Listener())
        return " ".join(monitor.warnings)

    first, second = bed(0, 0, 10, rate=5), bed(30, 200, 10, rate=20)
    assert "--nuclide" in warnings(first, second) and not warnings(first, second, nuclide="F-18")
    assert "do not say when" in warnings(first, without(second, "start_s"), nuclide="F-18")
    with pytest.raises(InputError, match="Omit --frames"):
        warnings(first, second, frames="2x5")
    with pytest.raises(InputError, match="does not state its own"):
        warnings(first, second, without(second, "bed_position_mm"))
    with pytest.raises(InputError, match="how long"):
        warnings(first, without(second, "time", "duration_s"))


def test_files_of_one_position_keep_their_z_and_follow_each_other_in_time(ring):
    columns, facts, monitor = opened(bed(-900, 10, 10, rate=5), bed(-900, 0, 10, rate=5), scanner=ring)
    assert abs(columns["z1"]).max() == 22 and not facts.beds and not monitor.warnings
    assert (columns["time"][0], columns["time"].max(), facts.duration_s) == (10, 20, 20)
    assert "30 s pass" in opened(bed(0, 0, 10, rate=5), bed(0, 40, 10, rate=5), scanner=ring)[2].warnings[0]
