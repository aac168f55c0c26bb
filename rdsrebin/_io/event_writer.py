"""Writes events in the plain HDF5 layout, as they come."""

import json
from collections.abc import Iterable
from pathlib import Path

import h5py

from rdsrebin._errors import InputError
from rdsrebin._events import Chunk, length_of
from rdsrebin._io import versions
from rdsrebin._io.containers.hdf5_output import create_hdf5
from rdsrebin._io.tables.names import own_unit
from rdsrebin._pet.events.source import CHUNK_EVENTS, SourceFacts

_MOST_VISITS = 2500
"""An attribute holds up to 64 KiB."""


def write_events(path: Path, chunks: Iterable[Chunk], facts: SourceFacts) -> int:
    """Write the chunks with what `facts` state about the scan. Returns the number of events."""
    count = 0
    if len(facts.visits) > _MOST_VISITS:
        raise InputError(
            f"{facts.label}: the bed moves over {_MOST_VISITS:,} times, too often to store. Fit it as it is."
        )
    with create_hdf5(path) as (file, check):
        stated = {
            **versions.stamp(versions.EVENTS),
            "fov_radius_mm": facts.known_radius_mm,
            "tof_fwhm_ps": facts.tof_fwhm_ps,
            "energy_window_kev": facts.energy_window_kev,
            "energy_resolution": facts.energy_resolution,
            "start_s": facts.start_s,
            "duration_s": facts.duration_s,
            "bed_position_mm": facts.bed_mm,
            "bed_visits": [list(visit) for visit in facts.visits] or None,
            "patient_position": facts.patient_position,
            "bids_metadata": json.dumps(facts.metadata) if facts.metadata else None,
        }
        file.attrs.update({name: value for name, value in stated.items() if value is not None})
        columns: dict[str, h5py.Dataset] = {}
        for chunk in chunks:
            end = count + length_of(chunk)
            for name, values in chunk.items():
                if name not in columns:
                    piece = min(max(facts.rows or CHUNK_EVENTS, 1024), CHUNK_EVENTS // 8)
                    columns[name] = file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(piece,))
                    if unit := own_unit(name):
                        columns[name].attrs["units"] = unit
                columns[name].resize((end,))
                columns[name][count:end] = values
            count = end
            check()
    return count
