"""The sum over ring pairs behind a scanner's sensitivity, on tiles of LORs that stay in the cache."""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import f32, kernel, sqrt
from rdsrebin._types import Array


@kernel
def ring_pairs(
    efficiency: Array,
    ends: Array,
    lors: Array,
    rises: Array,
    measured: int,
    pairs: Array,
    axial: Array,
    scratch: Array,
    mass: Array,
) -> None:
    """mass[plane, l] = direct[l] Σ e[i, a] e[j, b] axial[pair] × (1 / cos φ if `measured`, else cos³φ).

    efficiency: (columns, rings). ends: (2, LORs), i and j. lors: (2, LORs), the length in mm and `direct`.
    pairs: (pairs, 4), a, b, the index of the rise and the plane. scratch: (2 rings + rises + planes, tile).
    """
    rings, tile = efficiency.shape[1], scratch.shape[1]
    shares = 2 * rings
    totals = shares + len(rises)
    for block in range((ends.shape[1] + tile - 1) // tile):
        count, first = min(tile, ends.shape[1] - block * tile), np.uint64(block * tile)
        for side in range(2):
            for k in range(count):
                column = efficiency[ends[side, first + np.uint64(k)]]
                for ring in range(rings):
                    scratch[np.uint64(side * rings + ring), k] = column[ring]
        for rise in range(len(rises)):
            share, height = scratch[shares + rise], rises[rise]
            for k in range(count):
                slope = height / lors[0, first + np.uint64(k)]
                secant = sqrt(f32(1) + slope * slope)
                share[k] = secant if measured else f32(1) / (secant * secant * secant)
        for plane in range(len(mass)):
            total = scratch[totals + plane]
            for k in range(count):
                total[k] = 0
        for pair in range(len(pairs)):
            near, far = scratch[pairs[pair, 0]], scratch[np.uint64(rings + pairs[pair, 1])]
            share, total = scratch[np.uint64(shares + pairs[pair, 2])], scratch[np.uint64(totals + pairs[pair, 3])]
            factor = axial[pair]
            for k in range(count):
                total[k] += near[k] * far[k] * share[k] * factor
        for plane in range(len(mass)):
            total = scratch[totals + plane]
            for k in range(count):
                mass[plane, first + np.uint64(k)] = total[k] * lors[1, first + np.uint64(k)]
