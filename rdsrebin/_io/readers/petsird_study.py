"""What a PETSIRD file says beside its scanner and its events: the exam, the time, and where the bed was."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._errors import InputError
from rdsrebin._io.scanners.petsird import alignment
from rdsrebin._monitor import Monitor
from rdsrebin._pet.decay import HALF_LIVES_S
from rdsrebin._pet.events.beds import position_of
from rdsrebin._pet.events.source import Visit
from rdsrebin._pet.scanners.scanner import Scanner
from rdsrebin._types import Array

_FIRST = {"HF": ("102540008", "f10470", "headfirst"), "FF": ("102541007", "f10480", "feetfirst")}
_LYING = {"S": ("40199007", "f10340", "supine"), "P": ("1240000", "f10310", "prone")}
"""DICOM's codes in SNOMED CT and in the older SRT, and their meaning."""
_ELEMENTS = {"C": "Carbon", "N": "Nitrogen", "O": "Oxygen", "F": "Fluorine", "Na": "Sodium", "Cu": "Copper"}
_ELEMENTS |= {"Ga": "Gallium", "Ge": "Germanium", "Br": "Bromine", "Rb": "Rubidium", "Y": "Yttrium"}
_ELEMENTS |= {"Zr": "Zirconium", "I": "Iodine"}
_MOST_POSITIONS = 32
"""More stand for a bed in continuous motion."""
_STILL = np.eye(3, 4)


class Course:
    """Follows the time blocks in order."""

    def __init__(self, path: Path, header: Any, monitor: Monitor) -> None:
        self._path, self._monitor = path, monitor
        self._sense = float(np.sign(alignment(header.scanner)[0][2, 2]))
        self.positions = [0.0]
        """What to add to z at each stop of the bed, which begins at its reference position."""
        self._stays: dict[int, list[int]] = {}
        """For each stop with events, the first and the last ms of its blocks."""
        self._has_events = False
        if (tilt_mm := alignment(header.scanner)[1]) > 0.1:
            monitor.warn(
                f"{path}: the gantry alignment has a tilt, of {tilt_mm:.2g} mm in 100 mm, which is not applied. "
                "Its shift and its turn about z are."
            )

    def follow(self, block: Any) -> bool:
        """Take in a block, and say whether it is one of events."""
        value = block.value
        if hasattr(value, "prompt_events"):
            self._extend(value)
            return True
        if block.tag.startswith("BedMovement"):
            self._move(np.asarray(value.transform.matrix, float))
        elif block.tag.startswith("GantryMovement"):
            if not all(np.allclose(move.matrix, _STILL, atol=1e-4) for move in value.transforms):
                self._monitor.warn(f"{self._path} records movements of the gantry, which are not applied.")
        elif block.tag.startswith("DeadTime") and _least(vars(value.alive_time_fractions).values()) < 0.99:
            self._monitor.warn(f"{self._path} records dead time, which is not corrected.")
        return False

    def _extend(self, block: Any) -> None:
        start, stop = block.time_interval.start, block.time_interval.stop
        if not self._has_events:
            if any(start > last for _, last in self._stays.values()) and len(self._stays) == 1:
                self._stays.clear()  # empty blocks before a pause are no part of the scan
            self._has_events = any(events for row in block.prompt_events for events in row)
        stay = self._stays.setdefault(len(self.positions) - 1, [start, stop])
        stay[:] = min(stay[0], start), max(stay[1], stop)

    def _move(self, matrix: Array) -> None:
        if not np.abs(matrix).max() < 1e5:
            raise InputError(f"{self._path} moves the bed to no plausible position. Check the program that wrote it.")
        if np.abs(matrix[:, :3] - _STILL[:, :3]).max() > 1e-3 or np.abs(matrix[:2, 3]).max() > 0.1:
            self._monitor.warn(f"{self._path} turns the bed or moves it across z. Only its travel along z is applied.")
        if (position := position_of(-self._sense * matrix[2, 3])) != self.positions[-1]:
            self.positions.append(position)

    @property
    def start_s(self) -> float:
        return min((first for first, _ in self._stays.values()), default=0) / 1000

    @property
    def duration_s(self) -> float | None:
        end_s = max((last for _, last in self._stays.values()), default=0) / 1000
        return round(end_s - self.start_s, 3) if end_s > self.start_s else None

    def visits(self, scanner: Scanner) -> tuple[Array, list[Visit]]:
        """float32: what to add to z at each stop; and the visits. Continuous motion is taken in steps of one plane."""
        offsets = np.array(self.positions)
        if len(set(self.positions)) > _MOST_POSITIONS:
            step = scanner.plane_thickness_mm()
            offsets = np.round(offsets / step) * step + 0.0
        visits: list[Visit] = []
        for stop, (first, last) in self._stays.items():
            visit = Visit(float(offsets[stop]), first / 1000 - self.start_s, max(last - first, 1) / 1000)
            if visits and visits[-1].offset_mm == visit.offset_mm:
                earlier = visits.pop()
                visit = earlier._replace(duration_s=earlier.duration_s + visit.duration_s)
            visits.append(visit)
        return offsets.astype(np.float32), visits


def _least(nested: Any) -> float:
    """The least number in nested lists and arrays, or 1."""
    if isinstance(nested, np.ndarray) and nested.dtype != object:
        return float(nested.min(initial=1))
    return float(nested) if np.isscalar(nested) else min(map(_least, nested), default=1.0)  # type: ignore[arg-type]


def study_facts(path: Path, header: Any, start_s: float, monitor: Monitor) -> dict[str, Any]:
    """Fields of `SourceFacts` from the header, given the start of the first time block."""
    exam = header.exam
    metadata = {"ManufacturersModelName": header.scanner.model_name} if header.scanner.model_name else {}
    if exam is None:
        return {"metadata": metadata, "start_s": start_s}
    if began := _moment_s(exam.start_of_acquisition):
        start_s += began
    if len(exam.radiopharmaceuticals) == 1:
        metadata |= _tracer(exam.radiopharmaceuticals[0], began and start_s)
    return {"metadata": metadata, "start_s": start_s, "patient_position": _position(path, exam, monitor)}


def _moment_s(moment: Any) -> float:
    """Seconds since 1970; 0, the package's default, if it is not stated."""
    return 0.0 if moment is None else max(int(moment.numpy_value.astype("datetime64[ms]").astype(np.int64)), 0) / 1000


def _tracer(tracer: Any, start_s: float) -> dict[str, Any]:
    """BIDS-PET keys. DICOM calls a nuclide ^18^Fluorine."""
    keys: dict[str, Any] = {}
    meaning = tracer.radionuclide_code_sequence.code_meaning
    mass, name = re.sub(r"\D", "", meaning), re.sub("[^A-Za-z]", "", meaning).capitalize()
    for nuclide in HALF_LIVES_S:
        symbol, _, number = nuclide.partition("-")
        if number == mass and name in (symbol, _ELEMENTS.get(symbol)):
            keys["TracerRadionuclide"] = symbol + number
    if name := tracer.radiopharmaceutical_code_sequence.code_meaning:
        keys["TracerName"] = name
    if 0 < (dose := float(tracer.radionuclide_total_dose)) < np.inf:
        keys |= {"InjectedRadioactivity": dose, "InjectedRadioactivityUnits": "MBq"}
    if start_s:
        keys |= {"TimeZero": str(np.datetime64(int(start_s), "s"))[-8:], "ScanStart": 0}
        if injection_s := _moment_s(tracer.radiopharmaceutical_start_date_time):
            keys["InjectionStart"] = round(injection_s - start_s)
    return keys


def _position(path: Path, exam: Any, monitor: Monitor) -> str | None:
    stated = exam.patient_orientation
    codes = stated.patient_gantry_relationship_code_sequence, stated.patient_orientation_modifier_code_sequence
    letters = []
    for code, known in zip(codes, (_FIRST, _LYING), strict=True):
        word = re.sub(r"\W", "", code.code_value or code.code_meaning).lower()
        letters += [letter for letter, words in known.items() if word in words]
    if len(letters) == 2:
        return "".join(letters)
    if words := [word for code in codes if (word := code.code_meaning or code.code_value)]:
        monitor.warn(
            f"{path}: the patient position ({', '.join(words)}) is not handled, so images keep the file's axes."
        )
    return None
