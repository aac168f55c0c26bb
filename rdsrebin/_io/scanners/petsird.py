"""The scanner in a PETSIRD header: its crystals, one module type after another, and their efficiencies."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._events import MM_PER_PS
from rdsrebin._io.files import read_head, reading
from rdsrebin._pet.scanners.crystals import FURTHEST_MM
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Iterator[Any]]]:
    """The header and the time blocks of a binary PETSIRD file."""
    try:
        import petsird
    except ImportError:
        raise InputError(f"{path} is a PETSIRD file. To read it: pip install 'rdsrebin[petsird]'") from None
    with path.open("rb") as stream:
        with reading(path, "PETSIRD"):
            try:
                reader = petsird.BinaryPETSIRDReader(stream, skip_completed_check=True)
            except RuntimeError:
                raise InputError(_other_schema(path)) from None
            header = reader.read_header()
        yield header, iter(reader.read_time_blocks())


def _other_schema(path: Path) -> str:
    import re
    from importlib.metadata import version

    name = re.search(rb'"protocol":\{"name":"(\w+)"', read_head(path))
    return (
        f"{path} follows another version of the PETSIRD schema ('{name[1].decode() if name else 'unnamed'}') than "
        f"petsird {version('petsird')}, which reads only its own. Write the file again with that version."
    )


@dataclass(frozen=True, eq=False)
class ModuleType:
    """A detection bin is (module × elements + element) × energy bins + energy."""

    centres: Array
    """(modules, elements, 3) in mm."""
    efficiency: Array
    """(modules × elements, energy bins)."""


def load(path: Path) -> Scanner:
    with opened(path) as (header, _):
        return scanner_of(path, header.scanner)[0]


def scanner_of(path: Path, information: Any) -> tuple[Scanner, list[ModuleType]]:
    """The scanner of a header's `ScannerInformation`. Its calibration factor is left out."""
    with reading(path, "PETSIRD"):
        kinds = [_module_type(information, i) for i in range(len(information.scanner_geometry.replicated_modules))]
        centres, move = np.concatenate([kind.centres.reshape(-1, 3) for kind in kinds]), alignment(information)[0]
        centres = (centres @ move[:, :3].T + move[:, 3]).astype(np.float32)
        efficiency = np.concatenate([kind.efficiency.sum(axis=1) for kind in kinds])
        pairs = _ModulePairs(information.detection_efficiencies, kinds)
        resolutions = _resolutions(information)
    if not (np.abs(centres) < FURTHEST_MM).all():
        raise InputError(f"{path} places crystals at no plausible position. Check the program that wrote it.")
    if not all(((values >= 0) & np.isfinite(values)).all() and values.any() for values in (efficiency, pairs.values)):
        raise InputError(f"{path} has efficiencies that are negative, not finite or all zero. Correct its header.")
    scanner = Scanner(
        information.model_name or path.stem,
        centres,
        efficiency=efficiency / efficiency[efficiency > 0].mean(),
        pair_efficiency=pairs,
        measured=pairs.measured,
        files=(path,),
        **resolutions,
    )
    return scanner, kinds


def alignment(information: Any) -> tuple[Array, float]:
    """The 3 × 4 move from the gantry's frame to the reference, and the tilt that it leaves out, in mm per 100 mm.

    Rings must stay across z, so a move that keeps z within 45° of ±z is reduced to the nearest that keeps it there.
    """
    if information.gantry_alignment is None:
        return np.eye(3, 4), 0.0
    move = np.array(information.gantry_alignment.matrix, float)
    if not np.isfinite(move).all() or abs(move[2, 2]) < math.sqrt(0.5):
        return move, 0.0
    tilt, (left, _, right) = 100 * math.hypot(*move[:2, 2]), np.linalg.svd(move[:2, :2])
    move[:2, :2], move[:2, 2], move[2, :3] = left @ right, 0, (0, 0, np.sign(move[2, 2]))
    return move, tilt


def tof_bins_ps(information: Any) -> dict[tuple[int, int], Array]:
    """For each pair of module types that has time of flight, the edges of its bins."""
    return {
        (first, second): np.asarray(bins.edges, float) / MM_PER_PS
        for first, row in enumerate(information.tof_bin_edges)
        for second, bins in enumerate(row)
        if len(bins.edges) > 2
    }


def _resolutions(information: Any) -> dict[str, Any]:
    """Fields of `Scanner`. With several module types: the worst timing, the widest window and the mean resolution."""
    timings = [
        float(stated) / MM_PER_PS
        for pair in tof_bins_ps(information)
        if 0 < (stated := _entry(information.tof_resolution, *pair) or 0) < math.inf
    ]
    edges = [float(edge) for bins in information.event_energy_bin_edges for edge in bins.edges]
    shares = [share for share in information.energy_resolution_at_511 if 0 < share < 1]
    return {
        "tof_fwhm_ps": max(timings, default=None),
        "energy_window_kev": (min(edges), max(edges)) if edges and 0 <= min(edges) < max(edges) else None,
        "energy_resolution": round(100 * float(np.mean(shares)), 4) if shares else None,
    }


def _module_type(information: Any, index: int) -> ModuleType:
    modules = information.scanner_geometry.replicated_modules[index]
    elements = modules.object.detecting_elements
    centre = np.mean([corner.c for corner in elements.object.shape.corners], axis=0)
    inner, outer = (np.array([move.matrix for move in group.transforms], float) for group in (elements, modules))
    in_module = inner[:, :, :3] @ centre + inner[:, :, 3]
    centres = np.einsum("mij,ej->mei", outer[:, :, :3], in_module) + outer[:, None, :, 3]
    shape = len(outer) * len(inner), max(information.event_energy_bin_edges[index].number_of_bins(), 1)
    stated = _entry(information.detection_efficiencies.detection_bin_efficiencies, index)
    return ModuleType(centres, np.reshape(stated, shape) if len(stated) else np.ones(shape))


def _entry(nested: Any, *indices: int) -> Any:
    """An entry of nested lists, or an empty list where a level is left out."""
    for index in indices:
        nested = nested[index] if index < len(nested) else []
    return nested


class _ModulePairs:
    """A `PairEfficiency` from the tables of module pairs, averaged over energy bins and scaled to a mean of 1."""

    def __init__(self, stated: Any, kinds: list[ModuleType]) -> None:
        modules, elements = np.array([kind.centres.shape[:2] for kind in kinds]).T
        energies = np.array([kind.efficiency.shape[1] for kind in kinds])
        first_module = np.cumsum(modules) - modules
        self._module = np.repeat(np.arange(modules.sum()), np.repeat(elements, modules))
        self._element = np.concatenate([np.tile(np.arange(e), m) for m, e in zip(modules, elements, strict=True)])
        # Each crystal's spectrum, and all tables, are padded to the most elements and energy bins of any module type.
        spectra = np.concatenate([_padded(kind.efficiency, (len(kind.efficiency), energies.max())) for kind in kinds])
        self._spectra = (spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-30)).T.astype(np.float32)
        shape = (elements.max(), energies.max()) * 2
        self._group = np.ones((modules.sum(), modules.sum()), np.int32)  # table 0 is all zeros, table 1 all ones
        tables: list[Array] = []
        for a, b in np.transpose(np.tril_indices(len(kinds))).tolist():
            listed, start = _entry(stated.module_pair_efficiencies_vectors, a, b), 2 + len(tables)
            for row, groups in enumerate(_entry(stated.module_pair_sgidlut, a, b)):
                if len(listed) and max(groups, default=0) >= len(listed):
                    raise ValueError("a pair of modules names a symmetry group that has no table")
                chosen = np.where(np.less(groups, 0), 0, np.add(groups, start) if len(listed) else 1)
                self._group[first_module[a] + row, first_module[b] :][: len(groups)] = chosen
            own = elements[a], energies[a], elements[b], energies[b]
            tables += [_padded(np.reshape(t.values, own) if len(t.values) else np.ones(own), shape) for t in listed]
        self.measured = bool(tables)
        mean = sum(t.sum() for t in tables) / max(sum(np.count_nonzero(t) for t in tables), 1) or 1
        self.values = np.array([np.zeros(shape), np.ones(shape), *(table / mean for table in tables)], np.float32)

    def __call__(self, first: Array, second: Array) -> Callable[[int, int], Array]:
        def factors(ring_a: int, ring_b: int) -> Array:
            a, b = np.maximum(first[ring_a], second[ring_b]), np.minimum(first[ring_a], second[ring_b])
            group, row, column = self._group[self._module[a], self._module[b]], self._element[a], self._element[b]
            return sum(
                self.values[group, row, i, column, j] * self._spectra[i, a] * self._spectra[j, b]
                for i, j in product(range(len(self._spectra)), repeat=2)
            )

        return factors


def _padded(values: Array, shape: tuple[int, ...]) -> Array:
    return np.pad(values.astype(np.float32), [(0, size - have) for size, have in zip(shape, values.shape, strict=True)])
