"""Scanners from names, descriptions, crystal tables and normalisations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import scanner_files as files
from support.scanner_files import CONFIGS, MMR, SMALL

from rdsrebin import InputError
from rdsrebin._io.scanners import is_normalisation, load_normalisation, load_scanner
from rdsrebin._monitor import Monitor

seeded = settings(derandomize=True, max_examples=20, deadline=None, database=None)
RING = "blocks: 4\ncrystals: [2, 1]\npitch: [2, 3]\ndistance: 10\n"


def load(folder, text, name="scanner.yaml"):
    (folder / name).write_text(text)
    return load_scanner(folder / name, Monitor())


def pair_efficiency(scanner, first, second):
    """Of pairs of crystals that all join the same two rings."""
    columns = [np.argwhere(scanner.layout.crystal == crystal)[0] for crystal in (*first, *second)]
    (rings_a, a), (rings_b, b) = np.transpose(columns[: len(first)]), np.transpose(columns[len(first) :])
    factors = scanner.pair_efficiency(scanner.layout.crystal[:, a], scanner.layout.crystal[:, b])
    return scanner.efficiency[first] * scanner.efficiency[second] * factors(rings_a[0], rings_b[0])


def test_built_in_names():
    scanner = load_scanner("Biograph mMR", Monitor())
    np.testing.assert_allclose(scanner.centres, MMR.centres, atol=1e-4)
    assert scanner.default_grid().shape == (127, 252, 283)
    with pytest.raises(InputError, match=r"No scanner is called 'hrrt'\. Give mmr, mct"):
        load_scanner("hrrt", Monitor())


@pytest.mark.parametrize(("name", "shape"), [("block_ring", (25, 71, 63)), ("flat_panels", (15, 77, 65))])
def test_example_descriptions(name, shape):
    assert load_scanner(CONFIGS / f"{name}.yaml", Monitor()).default_grid().shape == shape


@pytest.mark.parametrize(
    ("name", "rings", "per_ring", "radius", "length", "fwhm"),
    [
        ("Siemens Biograph mCT", 52, 624, 437.2, 218.9, 555),
        ("Biograph Vision 600", 80, 760, 417, 260, 214),
        ("GE Signa PET/MR", 45, 448, 320.3, 245.1, 390),
        ("Discovery MI 3 rings", 27, 544, 380.5, 143.8, 375.4),
        ("discovery-mi-6", 54, 544, 380.5, 295.7, 375.4),
        ("Philips Vereos", 40, 576, 391.5, 159.4, 325),
        ("inveon", 80, 320, 85.1, 125.8, None),
    ],
)
def test_presets_have_the_published_sizes(name, rings, per_ring, radius, length, fwhm):
    scanner = load_scanner(name, Monitor())
    real = scanner.centres if scanner.efficiency is None else scanner.centres[scanner.efficiency > 0]
    assert (len(np.unique(real[:, 2])), len(real), scanner.tof_fwhm_ps) == (rings, rings * per_ring, fwhm)
    np.testing.assert_allclose([np.hypot(*real.T[:2]).min(), np.ptp(real[:, 2])], [radius, length], atol=0.1)
    steps = np.diff(np.unwrap(np.arctan2(real[:per_ring, 1], real[:per_ring, 0])))
    assert np.abs(steps).min() * per_ring / (2 * np.pi) > 0.8 and abs(np.sign(steps).sum()) == len(steps)


def test_a_description_states_timing_and_energy(tmp_path):
    scanner = load(tmp_path, RING + "tof_fwhm: 380\nenergy_window: [425, 650]\nenergy_resolution: 11.5")
    assert (scanner.tof_fwhm_ps, scanner.energy_window_kev, scanner.energy_resolution) == (380, (425, 650), 11.5)


def test_a_description_worked_by_hand(tmp_path):
    scanner = load(tmp_path, RING + "offset: 0.5\nrotation: 90\naxial_blocks: 2\naxial_gap: 1\ndead_crystals: 9")
    np.testing.assert_allclose(scanner.centres[:3], [[0.5, 10, -2], [-1.5, 10, -2], [-10, 0.5, -2]], atol=1e-6)
    assert scanner.centres[8:, 2].tolist() == [2] * 8
    assert np.flatnonzero(scanner.efficiency == 0).tolist() == [9]


@seeded
@given(st.integers(3, 24), st.integers(3, 6), st.integers(1, 4), st.floats(0.5, 5), st.floats(0, 3))
def test_any_ring_falls_into_its_own_rings_and_columns(tmp_path_factory, blocks, across, along, pitch, gap):
    distance = max((across + gap) * pitch / 2 / np.tan(np.pi / blocks), across * pitch)
    text = f"blocks: {blocks}\ncrystals: [{across}, {along}]\npitch: {pitch}\ndistance: {distance}"
    layout = load(tmp_path_factory.mktemp("ring"), text).layout
    assert layout.crystal.shape == (along, blocks * across)
    np.testing.assert_allclose(np.hypot(*layout.face.T), pitch, rtol=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RING + "ptich: 2", "line 5: unknown key 'ptich'. Did you mean 'pitch'"),
        (RING.replace("distance: 10", ""), "no 'distance'"),
        (RING.replace("[2, 3]", "-2"), "line 3: pitch must be a number"),
        (RING.replace("[2, 1]", "[2, 1, 1]"), "line 2: crystals must be one number, or two"),
        (RING.replace("[2, 1]", "[20, 1]"), "overlap"),
        (RING + "angles: [0, 180]", "one of 'blocks'"),
        (RING.replace("blocks: 4", "angles: [0, 360]"), "overlap"),
        (RING + "dead_crystals: [8]", "last crystal is 7"),
        (RING + "fov_radius: 12", "reaches the crystals"),
        (RING + "energy_window: [0.43, 0.61]", "line 5: energy_window must be two numbers in keV"),
    ],
)
def test_faulty_descriptions(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


@seeded
@given(st.permutations(["x", "y", "z", "efficiency", "note"]), st.sampled_from(",;\t "), st.sampled_from(["mm", "cm"]))
def test_tables_with_a_header(tmp_path_factory, names, delimiter, unit):
    centres, efficiency = SMALL.centres[::7], np.linspace(0, 1, len(SMALL.centres[::7]))
    columns = dict(zip("xyz", centres.T / {"mm": 1, "cm": 10}[unit], strict=True))
    columns |= {"efficiency": efficiency, "note": efficiency * 9}
    header = delimiter.join(f"{name}_{unit}" if name in "xyz" else name for name in names)
    rows = (delimiter.join(f"{columns[name][row]:.6f}" for name in names) for row in range(len(centres)))
    scanner = load(tmp_path_factory.mktemp("table"), "\n".join([header, *rows]) + "\n", "table.txt")
    np.testing.assert_allclose(scanner.centres, centres, atol=1e-4)
    np.testing.assert_allclose(scanner.efficiency, efficiency, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3 4\n5 6 7 8\n", "no crystal table"),
        ("0 0 1 2 3\n0 0 4 5 6\n", "row 2 repeats"),
        ("0 0 1 2 3\n0.5 1 4 5 6\n", "row 2 has a ring"),
        ("x,y,z\n1,2,3\n1,nan,3\n", "row 2 has no plausible position"),
        ("x,y,z,efficiency\n1,2,3,-1\n", "row 1 has an efficiency"),
    ],
)
def test_faulty_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, "table.txt")


@pytest.mark.parametrize(
    "header", ["#ring\t#detector\t#layer\tx\ty\tz", "Ring ID,crystal_index,layer,pos_x,pos_y,pos_z"]
)
def test_spellings_of_a_crystal_maps_header(tmp_path, header):
    rows = "0,1,2,3.5,4,5\n6,7,8,9,10,11\n".replace(",", "," if "," in header else "\t")
    scanner = load(tmp_path, f"{header}\n{rows}", "map.txt")
    assert (scanner.labels.tolist(), scanner.centres[0].tolist()) == ([[0, 1, 2], [6, 7, 8]], [3.5, 4, 5])


@pytest.mark.parametrize("first", [0, 1])
def test_a_column_of_ids_orders_the_table(tmp_path, first):
    (tmp_path / "ids.csv").write_text("id,x,y,z\n" + "".join(f"{k + first},{k}.5,0,0\n" for k in (2, 0, 1)))
    monitor = Monitor()
    assert load_scanner(tmp_path / "ids.csv", monitor).centres[:, 0].tolist() == [0.5, 1.5, 2.5]
    assert len(monitor.warnings) == first


def test_faulty_castor_tables(tmp_path):
    with pytest.raises(InputError, match="text with 2 rows of 3 numbers"):
        load(tmp_path, "1 2 3\n4 5 6\n", "ring.lut")
    with pytest.raises(InputError, match="not six numbers"):
        load(tmp_path, "x" * 50, "ring.lut")


@pytest.fixture
def components():
    rng = np.random.default_rng(3)
    return [rng.uniform(0.5, 1.5, shape) for shape in ((127, 344), (344, 9), (64, 504), (837,))]


def test_faulty_normalisations(tmp_path, components):
    header, data = files.write_normalisation(tmp_path, *components), tmp_path / "norm.n"
    assert is_normalisation(header) and load_normalisation(data, Monitor()).measured
    data.write_bytes(data.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        load_normalisation(header, Monitor())
    with pytest.raises(InputError, match="axial effects are not all plausible"):
        load_normalisation(files.write_normalisation(tmp_path, *components[:3], np.zeros(837)), Monitor())
    with pytest.raises(InputError, match="lists no 'axial effects'"):
        load_normalisation(files.write_normalisation(tmp_path, *components[:3], np.ones(9)), Monitor())


def test_petsird_scanner_against_the_packages_own_helpers(tmp_path):
    petsird = pytest.importorskip("petsird")
    from petsird import helpers
    from petsird.helpers import generator, geometry

    rng, counts, energies = np.random.default_rng(4), (6 * 2 * 2, 5 * 3), (3, 1)
    small = {"num_modules_along_axis": 1, "arc": 2 * np.pi}
    information = generator.get_scanner_info(
        [
            replace(generator.mtype0_def, num_crystals_per_module=(1, 2, 2), num_modules_along_ring=6, **small),
            replace(generator.mtype1_def, num_crystals_per_module=(1, 3, 1), num_modules_along_ring=5, **small),
        ]
    )
    stated = information.detection_efficiencies
    stated.detection_bin_efficiencies = [
        rng.uniform(0.5, 1, c * e).tolist() for c, e in zip(counts, energies, strict=True)
    ]
    for table in (table for row in stated.module_pair_efficiencies_vectors for tables in row for table in tables):
        table.values = rng.uniform(0.5, 1, np.shape(table.values)).tolist()
    path = files.write_petsird_blocks(tmp_path / "a.petsird", information, [(0, [[[]], [[[14, 70]], []]], [])])
    scanner = load_normalisation(path, Monitor())

    def centre(kind, detection_bin):
        box = geometry.get_detecting_box(
            information, kind, helpers.expand_detection_bin(information, kind, detection_bin)
        )
        return np.mean([corner.c for corner in box.corners], axis=0)

    def efficiency(first, second):
        kinds = [int(crystal >= counts[0]) for crystal in (first, second)]
        a, b = (
            (c - k * counts[0]) * energies[k] + np.arange(energies[k])
            for c, k in zip((first, second), kinds, strict=True)
        )
        events = (petsird.CoincidenceEvent(detection_bins=[int(i), int(j)]) for i in a for j in b)
        return sum(helpers.get_detection_efficiency(information, kinds, event) for event in events)

    np.testing.assert_allclose(files.ends_of(files.read(path)[0]), [[*centre(1, 14), *centre(0, 70)]], atol=1e-3)
    pairs = [(23, 2), (17, 4), (30, 5), (38, 25), (3, 1)]
    ours, theirs = [pair_efficiency(scanner, [b], [a])[0] for a, b in pairs], [efficiency(*pair) for pair in pairs]
    np.testing.assert_allclose(np.divide(ours, ours[0]), np.divide(theirs, theirs[0]), rtol=1e-4)
    assert ours[-1] == 0
