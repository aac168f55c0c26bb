"""From a scanner's axes to the patient's.

Seen from the bed, a scanner's x runs right, its y down and its z out of the gantry along the bed.
"""

import numpy as np

from rdsrebin._types import Array

_RAS_SIGNS = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}
PATIENT_POSITIONS = tuple(_RAS_SIGNS)
"""Head or feet first, supine or prone."""


def to_ras(patient_position: str | None) -> Array:
    """The 4 × 4 affine from the event file's frame to that of images: RAS, or the same frame if no position is known.

    It is its own inverse.
    """
    return np.diag([*(_RAS_SIGNS[patient_position] if patient_position else (1, 1, 1)), 1.0])
