"""PETSIRD files with time blocks of every kind, for the small ring of `scanner_files`."""

import numpy as np
import pytest
from support.scanner_files import SMALL, petsird_cylinder


def package():
    return pytest.importorskip("petsird")


def move(x=0.0, y=0.0, z=0.0, turn=None):
    matrix = np.column_stack([np.eye(3) if turn is None else turn, (x, y, z)])
    return package().RigidTransformation(matrix=matrix.astype("f4"))


def events_block(start, stop, ids, tof_bins=None):
    """`ids` is (2, events), as `Cylinder` numbers its crystals."""
    petsird = package()
    ring, place = np.divmod(ids, SMALL.per_ring)
    pairs = zip((place * SMALL.rings + ring).T.tolist(), tof_bins or [0] * ids.shape[1], strict=True)
    events = [petsird.CoincidenceEvent(detection_bins=bins, tof_idx=tof) for bins, tof in pairs]
    span = petsird.TimeInterval(start=start, stop=stop)
    return petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(time_interval=span, prompt_events=[[events]]))


def bed_block(**place):
    return package().TimeBlock.BedMovementTimeBlock(package().BedMovementTimeBlock(transform=move(**place)))


def write(path, blocks, exam=None, **information):
    scanner = petsird_cylinder(SMALL, energy_bins=1)
    vars(scanner).update(information)
    with package().BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(package().Header(scanner=scanner, exam=exam))
        writer.write_time_blocks(blocks)
    return path
