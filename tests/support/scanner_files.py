"""Writers of scanners' own formats, from their published layouts. They share no code with the readers."""

import io
import json
import pickle
import struct
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.event_files import SPACE, WRITERS, Written

from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._io.scanners import load_scanner
from rdsrebin._monitor import Monitor

SHARED = Path(__file__).resolve().parents[3] / "shared/data"
CONFIGS = Path(__file__).resolve().parents[2] / "configs/scanners"
needs_public_files = pytest.mark.skipif(not SHARED.is_dir(), reason="the public scanner files are not here")


@dataclass(frozen=True)
class Cylinder:
    """Crystal ring × per_ring + d lies at the azimuth start + 2π d / per_ring."""

    rings: int
    per_ring: int
    radius: float
    pitch: float
    start: float = 0.0

    @property
    def centres(self):
        ring, d = np.divmod(np.arange(self.rings * self.per_ring), self.per_ring)
        xy = self.radius * np.exp(1j * (self.start + 2 * np.pi * d / self.per_ring))
        return np.stack([xy.real, xy.imag, (ring - (self.rings - 1) / 2) * self.pitch], axis=1)

    def detect(self, points, rng):
        """(2, events) IDs from isotropic decays at (decays, 3) points."""
        heading = rng.normal(size=points.shape)
        heading /= np.hypot(heading[:, 0], heading[:, 1])[:, None]
        along = (points[:, :2] * heading[:, :2]).sum(axis=1)
        half = np.sqrt(along**2 + self.radius**2 - (points[:, :2] ** 2).sum(axis=1))
        hits = points + np.array([half - along, -half - along])[..., None] * heading
        turn = (np.arctan2(hits[..., 1], hits[..., 0]) - self.start) / (2 * np.pi)
        ring = np.rint(hits[..., 2] / self.pitch + (self.rings - 1) / 2)
        ids = ring * self.per_ring + np.rint(turn * self.per_ring) % self.per_ring
        return ids[:, ((ring >= 0) & (ring < self.rings)).all(axis=0)].astype(int)


SMALL = Cylinder(12, 96, 60.0, 4.0)
MMR = Cylinder(64, 504, 335.0, 4.0625, -np.pi / 2)
MCT = Cylinder(55, 672, 437.2, 4.054, -np.pi / 2)
GE = replace(SMALL, start=np.radians(-95))


class Inveon(Cylinder):
    """Sixteen flat blocks, the first centred on +x."""

    @property
    def centres(self):
        ring, block, place = np.unravel_index(np.arange(80 * 320), (80, 16, 20))
        turn, aside = np.radians(22.5 * block), 1.59 * (place - 9.5)
        x, y = self.radius * np.cos(turn) - aside * np.sin(turn), self.radius * np.sin(turn) + aside * np.cos(turn)
        return np.stack([x, y, (ring - 39.5) * self.pitch], axis=1)


INVEON = Inveon(80, 320, 85.124, 1.592, np.radians(-9.5 * 360 / 320))


@dataclass(frozen=True)
class Scan:
    """Events as (2, n) crystal IDs, ascending times in ms, and delayed flags."""

    cylinder: Cylinder
    ids: np.ndarray
    ms: np.ndarray
    delayed: np.ndarray

    @classmethod
    def of(cls, cylinder, ids, rng):
        count = ids.shape[1]
        return cls(cylinder, ids, 6_664_000 + np.sort(rng.integers(0, 40, count)), rng.random(count) < 0.2)

    @property
    def tof(self):
        """(n,) whole numbers of either sign, as ps or as bins."""
        return np.arange(len(self.ms)) * 7 % 301 - 150

    @property
    def ends(self):
        """(n, 6): x1 y1 z1 x2 y2 z2."""
        return np.hstack(self.cylinder.centres[self.ids])


def read(path, scanner=None, **options):
    """All columns of a file, what was dropped, the monitor and the facts."""
    monitor, dropped = Monitor(), Counter()
    scanner = scanner and load_scanner(scanner, monitor)
    source = open_events([path], ReadOptions(scanner=scanner, **options), monitor)
    chunks = list(source.chunks(dropped))
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in source.facts.columns}
    return columns, dropped, monitor, source.facts


def ends_of(columns):
    return np.stack([columns[name] for name in ("x1", "y1", "z1", "x2", "y2", "z2")], axis=1)


def _with_tags(words, ms, tag):
    starts = np.flatnonzero(np.diff(ms, prepend=-1))
    return np.insert(words, starts, ms[starts].astype(words.dtype) | words.dtype.type(tag))


def mmr_addresses(ids):
    """The bin address of each pair, or −1, and the pairs in the order in which the address gives them."""
    addresses, ordered = np.full(ids.shape[1], -1), ids.copy()
    order = [0, *(sign * d for d in range(1, 61) for sign in (-1, 1))]
    starts = dict(zip(order, np.cumsum([0, *(64 - np.abs(order))]), strict=False))
    for pair in (ids, ids[::-1]):
        (r1, r2), (d1, d2) = np.divmod(pair, 504)
        t = (d1 - d2) % 504 - 252
        view = (d1 - t // 2) % 504
        fits = (view < 252) & (t >= -172) & (t < 172) & (np.abs(r2 - r1) <= 60)
        sinogram = np.array([starts.get(d, 0) for d in r2 - r1], int) + np.minimum(r1, r2)
        addresses[fits], ordered[:, fits] = ((sinogram * 252 + view) * 344 + t + 172)[fits], pair[:, fits]
    return addresses, ordered


def write_petlink(folder, scan, addresses=None, **keys):
    addresses = mmr_addresses(scan.ids)[0] if addresses is None else addresses
    words = (addresses | np.where(scan.delayed, 0, 1 << 30)).astype("<u4")
    words = _with_tags(words, scan.ms, 0b100 << 29)
    np.insert(words, [0, len(words) // 2], [0b101 << 29 | 77, 0b111 << 29 | 5]).tofile(folder / "scan.l")
    keys = {
        "!originating system": 2008,
        "name of data file": "scan.l",
        "%patient orientation": "HFS",
        "data format": "CoincidenceList",
        "%LM event and tag words format (bits)": 32,
        "%axial compression": 1,
        "%maximum ring difference": 60,
    } | keys
    return _write_lines(folder / "scan.l.hdr", ["!INTERFILE:=", *(f"{key}:={value}" for key, value in keys.items())])


def write_normalisation(folder, geometric, interference, crystals, axial):
    parts = {"geometric effects": geometric, "crystal interference": interference}
    parts |= {"crystal efficiencies": crystals, "axial effects": axial}
    lines = ["!INTERFILE:=", "!originating system:=2008", "!name of data file:=norm.n", "!PET data type:=normalization"]
    with (folder / "norm.n").open("wb") as file:
        for number, (name, values) in enumerate(parts.items(), 1):
            lines += [f"%normalization component [{number}]:={name}", f"data offset in bytes [{number}]:={file.tell()}"]
            lines += [f"%matrix size [{number}]:={{{','.join(map(str, values.shape[::-1]))}}}"]
            file.write(values.astype("<f4").tobytes())
    return _write_lines(folder / "norm.n.hdr", [*lines, "%number of normalization components:=4"])


def write_safir(folder, scan, signature="SAFIR", layers=1):
    """With several layers, crystal d of a ring is named as position d // layers in layer d % layers."""
    ring, d = np.divmod(np.arange(len(scan.cylinder.centres)), scan.cylinder.per_ring)
    labels = np.stack([ring, d // layers, d % layers], axis=1)
    table = np.hstack([labels[:, : 2 + (layers > 1)], scan.cylinder.centres])
    np.savetxt(folder / "map.txt", table[::-1], "%.7g", "\t", header="a crystal map")
    (ring_a, d_a, layer_a), (ring_b, d_b, layer_b) = labels[scan.ids].transpose(0, 2, 1)
    words = ring_a | ring_b << 8 | d_a << 16 | d_b << 32 | layer_a << 48 | scan.delayed.astype(int) << 62
    words |= layer_b << (51 if signature == "NeuroLF" else 52)
    head = f"{signature} CListModeData\0left over".encode().ljust(32, b"\0")[:32]
    (folder / "scan.safir").write_bytes(head + _with_tags(words.astype("<u8"), scan.ms, 1 << 63).tobytes())
    return folder / "scan.safir"


CASTOR_FIELDS = ("Attenuation correction", "Coincidence kind", "Scatter correction", "Random correction")
CASTOR_FIELDS += ("Normalization correction", "TOF information", "POI correction")


def write_castor(folder, scan, flags=(), float_type="f", most_lines=1, kinds=None, keys=()):
    centres, tof = scan.cylinder.centres, scan.tof
    np.hstack([centres, np.zeros_like(centres)]).astype(f"<{float_type}").tofile(folder / "ring.lut")
    _write_lines(folder / "ring.hscan", [f"number of elements: {len(centres)} # all", "field of view transaxial: 80"])
    with (folder / "scan.cdf").open("wb") as file:
        for event, pair in enumerate(scan.ids.T):
            file.write(struct.pack("<I", scan.ms[event]))
            for field in (field for field in CASTOR_FIELDS if field in flags):
                if field == "Coincidence kind":
                    file.write(struct.pack("B", 1 if kinds is None else kinds[event]))
                elif field == "TOF information":
                    file.write(struct.pack(f"<{float_type}", tof[event]))
                else:
                    file.write(struct.pack(f"<{float_type}", 1.5) * (4 if field == "POI correction" else 1))
            lines = 1 + event % most_lines
            file.write(struct.pack("<H", lines) if most_lines > 1 else b"")
            file.write((struct.pack("<II", *pair) * lines).ljust(8 * most_lines, b"\xff"))
    header = ["Data filename: /data/elsewhere/scan.cdf", f"Number of events: {len(scan.ms)}", "Data mode: list-mode"]
    header += ["Data type: PET", "Scanner name: ring", f"Maximum number of lines per event: {most_lines}"]
    header += ["POI capability: 0,-1,5", *(f"{field} flag: {int(field in flags)}" for field in CASTOR_FIELDS)]
    return _write_lines(folder / "scan.cdh", [*header, *keys])


def write_yrt(folder, scan, fields=("time", "det1", "det2", "tof"), **keys):
    """The list, and beside it ring.json with its table."""
    centres, cylinder = scan.cylinder.centres, scan.cylinder
    np.hstack([centres, np.zeros_like(centres)]).astype("<f4").tofile(folder / "ring.lut")
    counts = {"detsPerRing": cylinder.per_ring, "numRings": cylinder.rings, "numDOI": 1}
    (folder / "ring.json").write_text(json.dumps({"VERSION": 3.1, "detCoord": "ring.lut"} | counts | keys))
    depth = (scan.tof % 256).astype("u1")
    columns = dict(zip(("time", "det1", "det2"), np.vstack([scan.ms, scan.ids]).astype("<u4"), strict=True))
    columns |= {"doi1": depth, "doi2": ~depth, "tof": scan.tof.astype("<f4"), "randoms": depth.astype("<f4") / 99}
    np.rec.fromarrays([columns[field] for field in fields]).tofile(folder / "scan.lmDat")
    return folder / "scan.lmDat"


def _packets(values):
    return np.asarray(values, "<u8").view("u1").reshape(-1, 8)[:, :6].tobytes()


def write_inveon(folder, scan):
    """Its clock starts at the first event. The top four bits of a packet count, and a singles tag follows each tick."""
    events = scan.ids[0] | scan.ids[1] << 19 | np.where(scan.delayed, 0, 1 << 42)
    ticks = np.repeat(np.arange(len(events)), 5 * np.diff(scan.ms, prepend=scan.ms[0]))
    packets = np.insert(events, np.repeat(ticks, 2), np.tile([0xA0 << 36 | 77, 0xA4 << 36], len(ticks)))
    (folder / "scan.lst").write_bytes(_packets(packets | np.arange(len(packets)) % 16 << 44))
    return folder / "scan.lst"


def write_rdf9(folder, scan, header=(), **storage):
    """A scan of `GE`, whose positions the file counts backwards. Records of 8 and 16 bytes follow each time marker."""
    ring, position = np.divmod(scan.ids, scan.cylinder.per_ring)
    low, high = ring | (scan.cylinder.per_ring - 1 - position) << 6
    stream, flags = b"", scan.tof % 512 << 7 | np.arange(len(low)) % 16 << 3 | 0b101
    for ms in np.unique(scan.ms).tolist():
        stream += struct.pack("<HI", 0b1000_0000_0000_0001, ms + 5000) + struct.pack("<4H", 0b1010, 5, 5, 5)
        stream += struct.pack("<8H", 0b1111011, *[5] * 7) + _packets((flags | high << 16 | low << 32)[scan.ms == ms])
    geometry = {"radialCrystalsPerBlock": 4, "radialBlocksPerModule": 3, "radialModulesPerSystem": 8}
    geometry |= {"axialCrystalsPerBlock": 3, "axialBlocksPerModule": 4, "axialModulesPerSystem": 1}
    geometry |= {"effectiveRingDiameter": 120.0, "detectorAxialSize": 48.0, "transaxial_crystal_0_offset": -5.0}
    values = {f"SystemGeometry/{key}": value for key, value in geometry.items()} | {
        "SystemGeometry/timingResolutionInPico": 380,
        "ExamData/scannerDesc": np.bytes_("Toy"),
        "ListHeader/isListCompressed": 0,
        "ListHeader/firstTmAbsTimeStamp": 5000,
        "AcqParameters/EDCATParameters/coincTimingPrecision": 0.013,
    }
    with h5py.File(folder / "LIST0000.BLF", "w") as file:
        file.create_dataset("ListData/listData", data=np.frombuffer(stream, "u1"), **storage)
        for key, value in (values | dict(header)).items():
            file[f"HeaderData/{key}"] = [value]
    return folder / "LIST0000.BLF"


def wrap_in_dicom(header, data, form, implicit=False):
    """A header and its data file as the scanner exports them: `inside` DICOM, as a `bf` beside it, or as a `ptd`."""
    pydicom = pytest.importorskip("pydicom")
    dataset, file, content = pydicom.Dataset(), io.BytesIO(), data.read_bytes()
    dataset.SOPClassUID, dataset.SOPInstanceUID = "1.3.12.2.1107.5.9.1", "1.2.3"
    dataset.add_new(0x00291010, "OB", b"SV10\4\3\2\1" if form == "bf" else header.read_bytes() + b"\0")
    if form == "bf":
        dataset.add_new(0x00291110, "OB", header.read_bytes().replace(b"\n", b"\r\n"))
        data.with_suffix(".bf").write_bytes(content)
    dataset.add_new(0x7FE11010, "OB", content if form == "inside" else b"\0" * 4)
    dataset.add_new(0xFFFCFFFC, "OB", b"\1" * 40)
    dataset.ensure_file_meta()
    dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" if implicit else "1.2.840.10008.1.2.1"
    pydicom.dcmwrite(file, dataset, enforce_file_format=True)
    path, dicom = data.with_suffix(".ptd" if form == "ptd" else ".dcm"), file.getvalue()
    path.write_bytes(
        content + dicom + struct.pack("<I", len(dicom)) + b"LARGE_PET_LM_RAWDATA" if form == "ptd" else dicom
    )
    header.unlink()
    data.unlink()
    return path


def mct_addresses(ids, tof_bin):
    """The span-11 address of each pair with views merged in twos, or −1. A positive bin lies towards `ids[0]`."""
    addresses, sizes = np.full(ids.shape[1], -1), [109, 97, 97, 75, 75, 53, 53, 31, 31]
    for pair, k in ((ids, tof_bin), (ids[::-1], -tof_bin)):
        (r1, r2), (d1, d2) = np.divmod(pair, 672)
        t, steep = (d1 - d2) % 672 - 336, np.digitize(np.abs(r2 - r1), [6, 17, 28, 39])
        view, segment = (d1 - t // 2) % 672, np.maximum(2 * steep - (r2 < r1), 0)
        sinogram = np.cumsum([0, *sizes])[segment] + r1 + r2 - np.array([0, 6, 17, 28, 39])[steep]
        fits = (view < 336) & (t >= -200) & (t < 200) & (np.abs(r2 - r1) <= 49)
        index = np.where(k > 0, 2 * k - 1, -2 * k)
        addresses[fits] = (((index * 621 + sinogram) * 168 + view // 2) * 400 + t + 200)[fits]
    return addresses


def mct_recorded(ids):
    """Which pairs join real crystals of the mCT and have a bin."""
    ring, position = np.divmod(ids, 672)
    return ((ring % 14 < 13) & (position % 14 > 0)).all(axis=0) & (mct_addresses(ids, 0 * ids[0]) >= 0)


def write_mct(folder, scan, tof_bin=None, **keys):
    addresses = mct_addresses(scan.ids, scan.tof % 13 - 6 if tof_bin is None else tof_bin)
    stated = {"!originating system": 1104, "%axial compression": 11, "%maximum ring difference": 49}
    stated |= {"%number of views": 168, "%number of projections": 400, "%number of TOF time bins": 13}
    return write_petlink(folder, scan, addresses, **stated | {"%segment table": "{109,97,97,75,75,53,53,31,31}"} | keys)


def gate_columns(scan, position="globalPos{axis}{end}"):
    """Every seventh event is a random and, of the others, every fifth has scattered."""
    names = [position.format(axis=axis, end=end) for end in "12" for axis in "XYZ"]
    columns, number = dict(zip(names, scan.ends.T.astype("f4"), strict=True)), np.arange(len(scan.ms), dtype="i4")
    if not position.startswith("global"):
        return columns | {"GlobalTime1": scan.ms * 1e6, "EventID1": number, "EventID2": number + (number % 7 == 6)}
    columns |= {
        "time1": scan.ms / 1e3,
        "time2": scan.ms / 1e3,
        "eventID1": number,
        "eventID2": number + (number % 7 == 6),
    }
    columns |= {"comptonPhantom1": (number % 10 == 4).astype("i4"), "RayleighPhantom2": (number % 10 == 9).astype("i4")}
    return columns | {"comptonPhantom2": 0 * number, "RayleighPhantom1": 0 * number}


def write_root(path, **trees):
    uproot = pytest.importorskip("uproot")
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: values.dtype for key, values in columns.items()}).extend(columns)
    return path


def write_gate_npy(folder, scan):
    columns = gate_columns(scan) | {"comptVolName1": np.full(len(scan.ms), b"NULL")}
    np.save(folder / "pet.Coincidences.npy", np.rec.fromarrays(list(columns.values()), names=list(columns)))
    return folder / "pet.Coincidences.npy"


def write_gate_text(folder, scan):
    columns = gate_columns(scan)
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return _write_lines(folder / "pet.Coincidences.txt", [",".join(columns), *rows])


def write_gate_ascii(folder, scan, volume_ids=6):
    columns = gate_columns(scan)

    def photon(row, end):
        x, y, z, event, time, compton, rayleigh = (
            columns[name + end][row]
            for name in (
                "globalPosX",
                "globalPosY",
                "globalPosZ",
                "eventID",
                "time",
                "comptonPhantom",
                "RayleighPhantom",
            )
        )
        return (
            f" {0:7} {event:7} {0:5} {1:.3e} {-2:.3e} {3:.3e} {time:.23e} {0.511:.3e} {x:.3e} {y:.3e} {z:.3e}"
            f"{f' {3:5}' * volume_ids} {compton:5} {1:5} {rayleigh:5} {2:5} {0:.3e} {0:.3e}"
        )

    return _write_lines(folder / "petCoincidences.dat", (photon(i, "1") + photon(i, "2") for i in range(len(scan.ms))))


def write_gate_pandas(folder, scan):
    """As pandas lays out `to_hdf(format="table")`: a member for each type, whose columns a pickled list names."""
    columns = gate_columns(scan, "PostPosition_{axis}{end}")
    blocks = [[name for name in columns if columns[name].dtype == kind] for kind in ("f4", "f8", "i4")]
    members = [(f"values_block_{i}", columns[names[0]].dtype, (len(names),)) for i, names in enumerate(blocks)]
    table = np.zeros(len(scan.ms), [("index", "i8"), *members])
    for (member, _, _), names in zip(members, blocks, strict=True):
        table[member] = np.stack([columns[name] for name in names], axis=1)
    with h5py.File(folder / "coincidences.hdf5", "w") as file:
        file.create_group("Coincidences").attrs["pandas_type"] = np.bytes_("frame_table")
        attributes = file.create_dataset("Coincidences/table", data=table).attrs
        for (member, _, _), names in zip(members, blocks, strict=True):
            attributes[f"{member}_kind"] = np.bytes_(pickle.dumps(names, 0))
    return folder / "coincidences.hdf5"


def petsird_cylinder(cylinder, energy_bins=2):
    """A `ScannerInformation` with a module for each position round the ring, and no efficiencies."""
    petsird = pytest.importorskip("petsird")

    def move(turn, x, z):
        cos, sin = np.cos(turn), np.sin(turn)
        return petsird.RigidTransformation(matrix=np.array([[cos, -sin, 0, x], [sin, cos, 0, 0], [0, 0, 1, z]], "f4"))

    corners = [petsird.Coordinate(c=np.array([10 * x, 2 * y - 1, 2 * z - 1], "f4")) for x, y, z in np.ndindex(2, 2, 2)]
    column = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[move(0, cylinder.radius - 5, z) for z in cylinder.centres[:: cylinder.per_ring, 2]],
    )
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=column),
        transforms=[move(cylinder.start + 2 * np.pi * d / cylinder.per_ring, 0, 0) for d in range(cylinder.per_ring)],
    )
    return petsird.ScannerInformation(
        model_name="test ring",
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        event_energy_bin_edges=[petsird.BinEdges(edges=np.linspace(400, 600, energy_bins + 1, dtype="f4"))],
    )


def write_petsird_blocks(path, information, blocks):
    """Each block is (start in ms, prompts, delayeds), the last two as pairs of detection bins by module types."""
    petsird = pytest.importorskip("petsird")

    def events(matrix):
        return [[[petsird.CoincidenceEvent(detection_bins=pair) for pair in pairs] for pairs in row] for row in matrix]

    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=information))
        writer.write_time_blocks(
            petsird.TimeBlock.EventTimeBlock(
                petsird.EventTimeBlock(
                    time_interval=petsird.TimeInterval(start=start, stop=start + 1),
                    prompt_events=events(prompts),
                    delayed_events=events(delayed),
                )
            )
            for start, prompts, delayed in blocks
        )
    return path


def write_petsird(folder, scan):
    """Within each millisecond, the file holds the prompts before the delayeds. It starts with an empty block."""
    ring, d = np.divmod(scan.ids, scan.cylinder.per_ring)
    bins = ((d * scan.cylinder.rings + ring) * 2 + np.arange(len(scan.ms)) % 2).T
    blocks = [
        (int(ms), *([[bins[(scan.ms == ms) & (scan.delayed == late)].tolist()]] for late in (False, True)))
        for ms in np.unique(scan.ms)
    ]
    return write_petsird_blocks(folder / "scan.petsird", petsird_cylinder(scan.cylinder), [(0, [], []), *blocks])


def _write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


FORMATS = {
    "petlink": write_petlink,
    "safir": write_safir,
    "petlink in dicom": lambda folder, scan: wrap_in_dicom(write_petlink(folder, scan), folder / "scan.l", "inside"),
    "petlink in bf": lambda folder, scan: wrap_in_dicom(write_petlink(folder, scan), folder / "scan.l", "bf"),
    "petlink in ptd": lambda folder, scan: wrap_in_dicom(write_petlink(folder, scan), folder / "scan.l", "ptd"),
    "mct": write_mct,
    "castor": write_castor,
    "castor with tof": partial(write_castor, flags=CASTOR_FIELDS),
    "yrt": write_yrt,
    "inveon": write_inveon,
    "rdf9": write_rdf9,
    "petsird": write_petsird,
    "gate 9 root": lambda folder, scan: write_root(folder / "a.root", tree=gate_columns(scan)),
    "gate 9 npy": write_gate_npy,
    "gate 9 text": write_gate_text,
    "gate 9 ascii": write_gate_ascii,
    "gate 10 sorter": lambda folder, scan: write_root(
        folder / "a.root", Coincidences=gate_columns(scan, "PostPosition_{axis}{end}")
    ),
    "gate 10 actor": lambda folder, scan: write_root(
        folder / "a.root", Coincidences=gate_columns(scan, "PostPosition{end}_{axis}")
    ),
    "gate 10 pandas": write_gate_pandas,
}


def scan_of(ids, cylinder, rng):
    if cylinder is MMR:
        addresses, ids = mmr_addresses(ids)
        ids = ids[:, addresses >= 0]
    if cylinder is MCT:
        ids = ids[:, mct_recorded(ids)]
    return Scan.of(cylinder, ids, rng)


def random_scan(seed=0, count=200, cylinder=SMALL):
    rng = np.random.default_rng(seed)
    return scan_of(rng.integers(0, len(cylinder.centres), (2, count)), cylinder, rng)


def cylinder_of(name):
    """The scanner that a format's files are from."""
    return {"petlink": MMR, "mct": MCT, "rdf9": GE, "inveon": INVEON}.get(name.split()[0], SMALL)


def written(name, folder, scan):
    """The file to open, and the one to give as the scanner, if any."""
    table = {"safir": "map.txt", "yrt": "ring.json"}.get(name)
    return FORMATS[name](folder, scan), table and folder / table


def seconds_of(name, scan):
    return (scan.ms - (scan.ms[0] if name == "inveon" else 0)) / 1000


def _for_contract(name, folder, count):
    scan = random_scan(count=4 * count, cylinder=cylinder_of(name))
    scan = Scan(scan.cylinder, scan.ids[:, :count], scan.ms[:count], np.zeros(count, bool))
    path, table = written(name, folder, scan)
    options = ReadOptions(scanner=table and load_scanner(table, Monitor()))
    ends = {} if name == "mct" else dict(zip(SPACE, scan.ends.T, strict=True))  # its bins do not keep the pair
    tof = {"castor with tof": 1, "yrt": 1, "rdf9": 13}.get(name)
    expected = ends | {"time": seconds_of(name, scan)} | ({"tof": tof * scan.tof} if tof else {})
    return Written([path], expected, options, 0.0051)


WRITERS.update({name: partial(_for_contract, name) for name in FORMATS})
