"""Each scanner format against files that the tests encode themselves."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import scanner_files as files
from support.scanner_files import MMR, SMALL, Scan, ends_of, random_scan, read, scan_of, written

from rdsrebin import InputError
from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._monitor import Monitor

seeded = settings(derandomize=True, max_examples=15, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def assert_holds(columns, scan, flags=True):
    np.testing.assert_allclose(ends_of(columns), scan.ends, atol=1e-4)
    np.testing.assert_allclose(columns["time"], scan.ms / 1000, rtol=1e-14)
    assert (columns["ring_difference"] == np.abs(np.subtract(*scan.ids // scan.cylinder.per_ring))).all()
    assert not flags or (columns["delayed"] == scan.delayed).all()


@pytest.mark.parametrize("name", files.FORMATS)
def test_a_source_off_every_axis_is_found_where_it_was(name, tmp_path):
    rng, source = np.random.default_rng(1), np.array([21.0, -9.0, 5.0])
    cylinder = files.cylinder_of(name)
    scan = scan_of(cylinder.detect(rng.normal(source, 2, (3000, 3)), rng), cylinder, rng)
    columns = read(*written(name, tmp_path, scan))[0]
    first, second = np.hsplit(ends_of(columns), 2)
    heading = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    across = np.eye(3) - heading[:, :, None] * heading[:, None]
    nearest = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, first))
    np.testing.assert_allclose(nearest, source, atol=0.6)
    np.testing.assert_allclose(columns["time"], files.seconds_of(name, scan), rtol=1e-12)


@seeded
@given(seeds, st.integers(20, 400))
def test_petlink_round_trip(tmp_path_factory, seed, count):
    scan = random_scan(seed, count, MMR)
    assert_holds(read(files.write_petlink(tmp_path_factory.mktemp("petlink"), scan))[0], scan)


@seeded
@given(seeds, st.integers(1, 300), st.sampled_from(["SAFIR", "MUPET", "NeuroLF"]), st.sampled_from([1, 2, 8]))
def test_safir_round_trip(tmp_path_factory, seed, count, signature, layers):
    scan, folder = random_scan(seed, count), tmp_path_factory.mktemp("safir")
    columns, _, _, facts = read(files.write_safir(folder, scan, signature, layers), folder / "map.txt")
    assert_holds(columns, scan)
    assert (facts.format, facts.scanner.layers) == (signature, layers)


@settings(seeded, max_examples=40)
@given(seeds, st.sets(st.sampled_from(files.CASTOR_FIELDS)), st.sampled_from("fd"), st.integers(1, 4))
def test_castor_round_trip_with_any_optional_fields(tmp_path_factory, seed, flags, float_type, most_lines):
    scan = random_scan(seed, 60)
    path = files.write_castor(tmp_path_factory.mktemp("castor"), scan, flags, float_type, most_lines)
    columns = read(path)[0]
    assert_holds(columns, scan, flags=False)
    np.testing.assert_equal(columns.get("tof"), scan.tof if "TOF information" in flags else None)


@seeded
@given(seeds, st.integers(1, 50), st.sampled_from([3, 6]))
def test_gate_ascii_round_trip_and_trues(tmp_path_factory, seed, count, volume_ids):
    scan, number = random_scan(seed, count), np.arange(count)
    path = files.write_gate_ascii(tmp_path_factory.mktemp("gate"), scan, volume_ids)
    np.testing.assert_allclose(ends_of(read(path)[0]), scan.ends, atol=0.0051)
    true = (number % 7 != 6) & (number % 5 != 4)
    np.testing.assert_allclose(ends_of(read(path, trues_only=True)[0]), scan.ends[true], atol=0.0051)


@pytest.mark.parametrize("name", ["petlink", "safir", "castor", "petsird", "gate 9 npy", "gate 9 ascii"])
@settings(seeded, max_examples=6)
@given(st.integers(1, 300))
def test_a_file_cut_short_is_read_as_far_as_it_is_whole(tmp_path_factory, name, lost_bytes):
    folder = tmp_path_factory.mktemp("cut")
    path, scanner = written(name, folder, random_scan(cylinder=files.cylinder_of(name)))
    whole = ends_of(read(path, scanner)[0])
    data = {"petlink": folder / "scan.l", "castor": folder / "scan.cdf"}.get(name, path)
    data.write_bytes(data.read_bytes()[: -(lost_bytes | 1) - (20 if name == "gate 9 ascii" else 0)])
    columns, _, monitor, _ = read(path, scanner)
    assert len(whole) - 100 < len(columns["x1"]) <= len(whole)
    assert (ends_of(columns) == whole[: len(columns["x1"])]).all()
    assert "cut short" in " ".join(monitor.warnings)


@pytest.mark.parametrize("name", ["petlink", "safir", "castor"])
@seeded
@given(seeds, st.integers(1, 200))
def test_damaged_bytes_give_crystals_of_the_scanner_or_a_refusal(tmp_path_factory, name, seed, damaged):
    folder, rng = tmp_path_factory.mktemp("damaged"), np.random.default_rng(seed)
    scan = random_scan(count=300, cylinder=files.cylinder_of(name))
    path, scanner = written(name, folder, scan)
    data = {"petlink": folder / "scan.l", "castor": folder / "scan.cdf"}.get(name, path)
    content = np.fromfile(data, np.uint8)
    content[rng.integers(32, len(content), damaged // 20 + 1)] = rng.integers(0, 256, damaged // 20 + 1)
    content.tofile(data)
    try:
        columns = read(path, scanner)[0]
    except InputError as refusal:
        assert "does not have" in str(refusal)
    else:
        np.testing.assert_allclose(np.hypot(columns["x2"], columns["y2"]), scan.cylinder.radius, rtol=1e-5)


@pytest.mark.parametrize("name", ["petlink", "safir", "castor", "rdf9"])
def test_the_clock_carries_across_blocks(name, tmp_path, monkeypatch):
    monkeypatch.setattr("rdsrebin._io.readers.records.chunk_length", lambda _: 7)
    monkeypatch.setattr("rdsrebin._io.readers.rdf9.chunk_length", lambda _: 1)
    scan = random_scan(cylinder=files.cylinder_of(name))
    assert_holds(read(*written(name, tmp_path, scan))[0], scan, flags=name in ("petlink", "safir"))


def test_events_before_the_first_tag_take_its_time(tmp_path):
    scan = random_scan(cylinder=MMR)
    path = files.write_petlink(tmp_path, scan)
    words = np.fromfile(tmp_path / "scan.l", "<u4")
    np.delete(words, 1).tofile(tmp_path / "scan.l")
    assert read(path)[0]["time"].min() == pytest.approx(np.unique(scan.ms)[1] / 1000, abs=1e-6)
    words[words >> 31 == 0].tofile(tmp_path / "scan.l")
    assert "time" not in read(path)[0]


def test_data_files_find_their_headers(tmp_path):
    for data, header in [
        ("scan.l", files.write_petlink(tmp_path, random_scan(cylinder=MMR))),
        ("scan.cdf", files.write_castor(tmp_path, random_scan())),
    ]:
        assert (ends_of(read(tmp_path / data)[0]) == ends_of(read(header)[0])).all()
        both = open_events([tmp_path / data, header], ReadOptions(), Monitor())
        assert both.facts.rows == read(header)[3].rows
        header.unlink()
        with pytest.raises(InputError, match=r"without its \w+ header"):
            read(tmp_path / data)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("!originating system", 1208, "system 1208"),
        ("%LM event and tag words format (bits)", 64, "is 64"),
        ("%axial compression", 4, "is 4, and only an odd span"),
        ("%number of TOF time bins", 13, "is 13"),
        ("%number of views", 50, "is 50"),
        ("gantry crystal radius (cm)", 328, "not near"),
        ("image data byte order", "BIGENDIAN", "big-endian"),
        ("name of data file", "other.l", "is missing"),
        ("%maximum ring difference", 5, "does not have"),
    ],
)
def test_petlink_refusals(tmp_path, key, value, message):
    with pytest.raises(InputError, match=message):
        read(files.write_petlink(tmp_path, random_scan(cylinder=MMR), **{key: value}))


def test_a_missing_or_wrong_crystal_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="--scanner"):
        read(files.write_safir(tmp_path, random_scan()))
    with pytest.raises(InputError, match="1,152"):
        read(files.write_petlink(tmp_path, random_scan(cylinder=MMR)), tmp_path / "map.txt")
    path = files.write_castor(tmp_path, random_scan())
    (tmp_path / "ring.lut").rename(tmp_path / "moved.lut")
    with pytest.raises(InputError, match=r"no crystal table ring\.lut"):
        read(path)
    assert len(read(path, tmp_path / "moved.lut")[0]["x1"]) == 200


def test_a_stray_crystal_is_dropped_and_counted(tmp_path):
    scan = random_scan()
    scan.ids[1, 17] = len(SMALL.centres)
    columns, dropped, _, _ = read(files.write_castor(tmp_path, scan))
    assert (len(columns["x1"]), list(dropped.values())) == (199, [1])


def test_castor_headers_that_disagree_with_their_data(tmp_path):
    path = files.write_castor(tmp_path, random_scan(), ["TOF information"])
    header = path.read_text()
    for old, new, message in [
        ("TOF information flag: 1", "", "200 events of 16 bytes, but the flags .* 12 bytes"),
        ("Scatter correction flag: 0", "Scatter correction flag: 1", "16 bytes, but the flags .*Scatter"),
        ("Data type: PET", "Per event TOF resolution flag: 1", "TOF resolution of its own"),
        ("events: 200", "events: 100", "Correct its number of events"),
        ("list-mode", "histogram", "histogram mode"),
    ]:
        path.write_text(header.replace(old, new))
        with pytest.raises(InputError, match=message):
            read(path)
    path.write_text(header + "Maximum axial difference mm: 13\n")
    assert read(path)[3].scanner.max_ring_difference == 3


def test_castor_kinds_and_event_counter(tmp_path):
    scan = replace(random_scan(), ms=np.arange(200))
    path = files.write_castor(tmp_path, scan, files.CASTOR_FIELDS[:2], kinds=np.arange(200) % 5)
    columns, dropped, monitor, _ = read(path, trues_only=True)
    assert dropped == {"scattered": 80, "random": 40}
    np.testing.assert_allclose(ends_of(columns), scan.ends[np.arange(200) % 5 < 2], atol=1e-4)
    assert "time" not in columns
    assert "attenuation factors" in monitor.warnings[0]


@pytest.mark.parametrize("name", ["gate 9 root", "gate 9 npy", "gate 9 text", "gate 10 sorter", "gate 10 pandas"])
def test_gate_trues_only(name, tmp_path):
    columns, dropped, monitor, _ = read(*written(name, tmp_path, random_scan(count=70)), trues_only=True)
    assert dropped == ({"random": 10, "scattered": 12} if "9" in name else {"random": 10})
    assert len(columns["x1"]) == 70 - dropped.total()
    assert bool(monitor.warnings) == ("10" in name)


@pytest.mark.parametrize("name", ["petlink", "safir", "castor", "petsird", "yrt", "inveon", "rdf9"])
def test_trues_only_is_refused_where_the_file_cannot_tell(name, tmp_path):
    with pytest.raises(InputError, match="--trues-only"):
        read(*written(name, tmp_path, random_scan(cylinder=files.cylinder_of(name))), trues_only=True)


def test_gate_trees_are_chosen_by_their_branches(tmp_path):
    prompts, delayed = (files.gate_columns(random_scan(count=count)) for count in (30, 8))
    singles = {"globalPosX": np.zeros(5)}
    path = files.write_root(tmp_path / "a.root", Singles=singles, delay=delayed, Coincidences=prompts)
    assert read(path)[0]["delayed"].tolist() == [False] * 30 + [True] * 8
    path = files.write_root(tmp_path / "b.root", Coincidences=prompts, finalCoinc=delayed)
    with pytest.raises(InputError, match="--group"):
        read(path)
    assert len(read(path, group="finalCoinc")[0]["x1"]) == 8
    with pytest.raises(InputError, match="no coincidences"):
        read(files.write_root(tmp_path / "c.root", Singles=singles))
    with pytest.raises(InputError, match="no tree"):
        read(files.write_root(tmp_path / "d.root"))


def test_gate_delayeds_in_a_file_of_their_own(tmp_path):
    prompts, delayed = (
        files.write_root(tmp_path / f"pet.{kind}.root", tree=files.gate_columns(random_scan(count=count)))
        for kind, count in (("Coincidences", 30), ("delay", 8))
    )
    assert np.bincount(read(prompts, delayed_events=(delayed,))[0]["delayed"]).tolist() == [30, 8]


def test_any_root_tree_can_be_read_by_naming_its_branches(tmp_path):
    path = files.write_root(tmp_path / "a.root", lors={"phi": np.full(3, 0.5), "r": np.arange(3.0)})
    assert read(path, columns="theta=phi,s=r")[0]["s"].tolist() == [0, 1, 2]


def test_root_files_in_the_newer_rntuple_layout(tmp_path):
    scan = random_scan()
    with pytest.importorskip("uproot", "5.7").recreate(tmp_path / "a.root") as file:
        file.mkrntuple("Coincidences", files.gate_columns(scan, "PostPosition_{axis}{end}"))
    np.testing.assert_allclose(ends_of(read(tmp_path / "a.root")[0]), scan.ends, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [("gate 9 root", "uproot", "gate"), ("petsird",) * 3, ("petlink in ptd", "pydicom", "dicom")],
)
def test_a_missing_extra_is_named(name, package, extra, tmp_path, monkeypatch):
    path, _ = written(name, tmp_path, random_scan(cylinder=files.cylinder_of(name)))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=rf"pip install 'rdsrebin\[{extra}\]'"):
        read(path)


def test_petsird_round_trip_and_other_schemas(tmp_path):
    scan = random_scan()
    path, order = files.write_petsird(tmp_path, scan), np.lexsort((scan.delayed, scan.ms))
    assert_holds(read(path)[0], Scan(SMALL, scan.ids[:, order], scan.ms[order], scan.delayed[order]))
    path.write_bytes(path.read_bytes().replace(b'"name":"PETSIRD"', b'"name":"Earlier"', 1))
    with pytest.raises(InputError, match=r"another version .*'Earlier'"):
        read(path)


@files.needs_public_files
@pytest.mark.parametrize(
    ("name", "scanner", "counts", "first"),
    [
        (
            "mmr/small_listmode_file.l.hdr",
            None,
            (218_881, 35_320),
            (133.964, -307.048, -10.156, -269.54, 198.93, -67.031),
        ),
        (
            "safir/point_5.clm.safir",
            "safir/crystal_map_front.txt",
            (35_844, 43),
            (31.509, -54.576, -79.2, -25.632, 57.571, 81.4),
        ),
        ("gate/ClearPET20.Coincidences.root", None, (10_175, 0), (68.767, 3.462, 11.696, -72.24, -41.404, -21.747)),
        ("castor/philips_vereos_sim.cdh", None, (11_412, 0), (-364.7, -142.36, -38.25, 364.532, 142.788, 42.25)),
    ],
)
def test_public_files(name, scanner, counts, first):
    columns = read(files.SHARED / name, scanner and files.SHARED / scanner)[0]
    delayed = np.count_nonzero(columns.get("delayed", 0))
    assert (len(columns["x1"]) - delayed, delayed) == counts
    np.testing.assert_allclose(ends_of(columns)[0], first, atol=1e-3)


@files.needs_public_files
def test_public_gate_file_has_the_published_trues():
    assert read(files.SHARED / "gate/ClearPET20.Coincidences.root", trues_only=True)[1] == {
        "scattered": 4215,
        "random": 41,
    }
