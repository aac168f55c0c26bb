"""The same events written in every format and layout. `WRITERS` feeds the reader contract."""

import gzip
from collections import Counter
from dataclasses import dataclass, field

import h5py
import numpy as np
from scipy.io import savemat

from rdsrebin._io.readers import ReadOptions, open_events
from rdsrebin._monitor import Monitor
from rdsrebin._pipeline.steps.events import first_chunk, open_source
from rdsrebin._settings import Settings

PLANE = ("x1", "y1", "x2", "y2")
SPACE = ("x1", "y1", "z1", "x2", "y2", "z2")


class Listener(Monitor):
    """A monitor that keeps its notices too."""

    def __init__(self):
        super().__init__()
        self.notices = []

    def notice(self, text):
        self.notices.append(text)


@dataclass
class Written:
    """What a writer made: what to open, and the columns that must come out, in mm, radians and seconds."""

    events: list
    expected: dict
    options: ReadOptions = field(default_factory=ReadOptions)
    tolerance: float = 1e-4


WRITERS = {}
"""By name, functions from (folder, count) to `Written`."""


def writer(function):
    WRITERS[function.__name__] = function
    return function


def ring_events(count, names=SPACE, seed=0):
    """Lines across a ring of radius 125 mm, to three decimals, that no flip or exchange of axes leaves unchanged."""
    rng = np.random.default_rng(seed)
    theta = rng.uniform(0, 2 * np.pi, count)
    s = 30 * np.cos(theta) + 10 * np.sin(theta) + rng.uniform(-20, 20, count)
    columns = {"theta": theta, "s": s, "z": rng.uniform(-30, 45, count)}
    for end, sign in (("1", 1), ("2", -1)):
        turn = theta + sign * np.arccos(s / 125)
        columns |= {
            "x" + end: 125 * np.cos(turn),
            "y" + end: 125 * np.sin(turn),
            "z" + end: rng.uniform(-30, 45, count),
        }
    columns |= {"time": 6664 + np.sort(rng.uniform(0, 40, count)), "weight": rng.uniform(0.5, 2, count)}
    columns = {name: values.round(3) for name, values in columns.items()} | {"delayed": rng.random(count) < 0.3}
    return {name: columns[name] for name in names}


def matrix(columns):
    return np.stack(list(columns.values()), axis=1)


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def save_hdf5(path, datasets, units=None, attributes=None, **storage):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes or {})
        for name, values in datasets.items():
            file.create_dataset(name, data=values, **storage)
        for name, unit in (units or {}).items():
            file[name].attrs["units"] = unit
    return path


def as_text(columns, delimiter=",", header=True):
    rows = [delimiter.join(f"{value:.3f}" for value in row) for row in matrix(columns)]
    return "\n".join([delimiter.join(columns)] * header + rows) + "\n"


def read_all(*events, monitor=None, dropped=None, **options):
    """Whole columns of an acquisition."""
    source = open_events(events, ReadOptions(**options), monitor or Monitor())
    first_chunk(source)
    chunks = list(source.chunks(Counter() if dropped is None else dropped))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in source.facts.columns}


def _hdf5(name, names, arrange=dict, options=None, **keywords):
    def write(folder, count):
        columns = ring_events(count, names)
        return Written(
            [save_hdf5(folder / "e.h5", arrange(columns), **keywords)], columns, ReadOptions(**options or {})
        )

    WRITERS[f"hdf5_{name}"] = write


def _each(change, rename=str):
    return lambda columns: {rename(name): change(values) for name, values in columns.items()}


EVERYTHING = (*SPACE, "time", "delayed", "weight")
_hdf5("plain", EVERYTHING)
_hdf5("lines", ("theta", "s", "z"))
_hdf5("capitals", PLANE, _each(np.float32, str.upper))
_hdf5("group_big_endian", PLANE, _each(lambda values: values.astype(">f8"), "scan/events/{}".format))
_hdf5("column_vectors", PLANE, _each(lambda values: values[:, None]))
_hdf5("row_vectors", PLANE, _each(lambda values: values[None]))
_hdf5("compressed", EVERYTHING, compression="gzip", shuffle=True, chunks=(37,))
_hdf5("compound", EVERYTHING, lambda columns: {"events": records(columns)})
_hdf5("compound_compressed", EVERYTHING, lambda columns: {"events": records(columns)}, compression="lzf")
_hdf5("rows", SPACE, lambda columns: {"lors": matrix(columns)})
_hdf5("transposed", PLANE, lambda columns: {"lors": matrix(columns).T, "map": np.ones((9, 11))})
_hdf5("transposed_compressed", SPACE, lambda columns: {"lors": matrix(columns).T}, compression="gzip")
_hdf5("rows_in_cm", PLANE, lambda columns: {"lors": matrix(columns) / 10}, units={"lors": np.bytes_("cm")})
_hdf5("root_unit", PLANE, _each(lambda values: values / 1000), attributes={"units": "Metres"})
_hdf5("own_unit", PLANE, _each(lambda values: values / 10), {"length_unit": "cm"})
_hdf5(
    "rows_beside_times",
    (*PLANE, "time"),
    lambda columns: {"lors": matrix(columns)[:, :4], "Time": (1000 * columns["time"]).round().astype("u4")},
    units={"Time": "ms"},
)
_hdf5(
    "degrees",
    ("theta", "s"),
    lambda columns: {"theta": np.degrees(columns["theta"]), "s": columns["s"] / 10},
    units={"theta": np.array([b"deg"]), "s": "cm"},
)
_hdf5("own_names", PLANE, _each(np.array, "pos_{}".format), {"columns": ",".join(f"{n}=POS_{n}" for n in PLANE)})
_hdf5(
    "chosen_group",
    PLANE,
    lambda columns: _each(np.array, "a/{}".format)(columns) | _each(np.negative, "b/{}".format)(columns),
    {"group": "a"},
)
_hdf5(
    "pandas_blocks",
    ("y2", "x2", "y1", "x1"),
    lambda columns: {"df/block0_values": matrix(columns), "df/block0_items": np.array(list(columns), "S2")},
)


def _npy(name, names, arrange, **options):
    def write(folder, count):
        columns = ring_events(count, names)
        np.save(folder / "e.npy", arrange(columns))
        return Written([folder / "e.npy"], columns, ReadOptions(**options))

    WRITERS[f"npy_{name}"] = write


def _ends(columns):
    return matrix(columns).reshape(-1, 2, len(columns) // 2)


_npy("rows", PLANE, matrix)
_npy("fortran", SPACE, lambda columns: np.asfortranarray(matrix(columns)))
_npy("transposed", SPACE, lambda columns: matrix(columns).T.copy())
_npy("z_last", (*PLANE, "z1", "z2"), matrix)
_npy("structured", EVERYTHING, records)
_npy("2_n_2", PLANE, lambda columns: _ends(columns).swapaxes(0, 1).copy())
_npy("n_2_3", SPACE, _ends)
_npy("2_n_3", SPACE, lambda columns: _ends(columns).swapaxes(0, 1).astype(">f4"))
_npy("axial_first", ("z1", "x1", "y1", "z2", "x2", "y2"), _ends, columns="z,x,y")
_npy("own_order", ("time", "s", "theta"), matrix, columns="time, s, theta")


def _text(name, names, arrange=str, encoding="utf-8", delimiter=",", header=True, **options):
    def write(folder, count):
        columns = ring_events(count, names)
        text = arrange(as_text(columns, delimiter, header))
        (folder / "e.txt").write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
        return Written([folder / "e.txt"], columns, ReadOptions(**options))

    WRITERS[f"text_{name}"] = write


def _spreadsheet(text):
    return ("Scan 12 à 20 °C;;;\n;;;\n" + text.replace(".", ",") + ";;;\n").replace("\n", "\r\n")


_text("commas", EVERYTHING)
_text("gzip", PLANE, encoding="gzip")
_text("spreadsheet", PLANE, _spreadsheet, "cp1252", ";")
_text("marked_spreadsheet", PLANE, _spreadsheet, "utf-8-sig", ";")
_text("utf16_tabs", SPACE, encoding="utf-16", delimiter="\t")
_text("utf16_unmarked", PLANE, encoding="utf-16-be")
_text("aligned", SPACE, lambda text: "# " + text.replace("\n", " \n  "), delimiter=" \t  ")
_text("no_header", PLANE, delimiter=" ", header=False)
_text("old_mac", PLANE, lambda text: text.replace("\n", "\r").rstrip())
_text("comments", PLANE, lambda text: "% made today\n" + text.replace("5\n", "5 # note\n\n// more\n"), delimiter=", ")
_text("quoted", PLANE, lambda text: '"' + text.replace(".", ",").replace("\n", '"\n"')[:-1], delimiter='","')
_text("trailing_delimiter", PLANE, lambda text: text.replace("\n", ",\n"))
_text("own_order", ("weight", *PLANE), header=False, columns="weight,x1,y1,x2,y2")


@writer
def hdf5_integers_after_a_user_block(folder, count):
    columns = _each(np.int16)(ring_events(count, PLANE))
    with h5py.File(folder / "e.mat", "w", userblock_size=512) as file:
        file.update(columns)
    return Written([folder / "e.mat"], columns)


@writer
def npz_named(folder, count):
    columns = ring_events(count, EVERYTHING)
    np.savez_compressed(folder / "e.npz", **columns, fov_radius_mm=100, notes=np.array([{}], object))
    return Written([folder / "e.npz"], columns)


@writer
def npz_transposed(folder, count):
    columns = ring_events(count)
    np.savez_compressed(folder / "e.npz", matrix(columns).T.copy())
    return Written([folder / "e.npz"], columns)


@writer
def matlab_columns(folder, count):
    columns = ring_events(count, (*SPACE, "time", "delayed"))
    savemat(folder / "events.mat", columns, do_compression=True, oned_as="column")
    return Written([folder / "events.mat"], columns)


@writer
def matlab_struct_of_rows(folder, count):
    columns = ring_events(count, PLANE)
    savemat(folder / "events.mat", {"note": "run 4", "scan": columns | {"cells": np.array([1, "a"], object)}})
    return Written([folder / "events.mat"], columns)


@writer
def matlab_matrix(folder, count):
    columns = ring_events(count)
    savemat(folder / "events.mat", {"list": matrix(columns).astype("f4"), "fov_radius_mm": 90}, do_compression=True)
    return Written([folder / "events.mat"], columns)


@writer
def text_with_units(folder, count):
    columns = ring_events(count, ("theta", "s", "time", "delayed"))
    rows = (f"{np.degrees(a)} {s / 10} {1000 * t} {d}\n" for a, s, t, d in zip(*columns.values(), strict=True))
    (folder / "e.h5").write_text("θ (°) S [cm] time_ms Delayed\n" + "".join(rows), "utf-8")
    return Written([folder / "e.h5"], columns)


@writer
def python_mapping(folder, count):
    columns = ring_events(count, EVERYTHING)
    return Written([columns], columns)


@writer
def python_matrix(folder, count):
    columns = ring_events(count, PLANE)
    return Written([matrix(columns)], columns)


@writer
def several_files_and_a_delayed_one(folder, count):
    columns = ring_events(count, PLANE)
    parts = [{name: np.array_split(values, 3)[k] for name, values in columns.items()} for k in range(3)]
    np.save(folder / "b.npy", matrix(parts[1]))
    (folder / "c.csv").write_text(as_text(parts[2]))
    delayed = np.arange(count) >= count - len(parts[2]["x1"])
    files = [save_hdf5(folder / "a.h5", parts[0]), folder / "b.npy"]
    return Written(files, columns | {"delayed": delayed}, ReadOptions(delayed_events=(folder / "c.csv",)))


def opened(*events, **settings):
    """Whole columns, the facts and the monitor of an acquisition, opened as the commands do."""
    monitor = Listener()
    source = open_source(Settings(events=events, **settings), monitor)
    chunks = list(source.chunks(Counter()))
    assert all(set(chunk) == set(source.facts.columns) for chunk in chunks)
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}, source.facts, monitor


def crystal_table(path, centres):
    np.savetxt(path, centres, header="x y z", comments="")
    return path
