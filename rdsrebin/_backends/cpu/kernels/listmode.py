"""Decoders of scanners' binary records.

Each fills `crystals` (2, records) with the IDs at the two ends of each event and `time` with seconds, and returns the
number of events. An event that names no crystal gets `NO_CRYSTAL`. `clock` holds the first time tag (−1 until there is
one) and the latest, in ms.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import kernel
from rdsrebin._types import Array

NO_CRYSTAL = 0xFFFFFFFF
u32, u64 = np.uint32, np.uint64


@kernel
def petlink(words: Array, rings: Array, bins: Array, clock: Array, crystals: Array, time: Array, delayed: Array) -> int:
    """An address is sinogram × bins + bin. `rings` (sinograms, 2) has each ring's first ID, `bins` the step from it."""
    events, now, bin_count = u64(0), clock[1], u32(len(bins))
    for i in range(len(words)):
        word = words[i]
        if word >> 31:
            if word >> 29 == 4:
                now = word & 0x1FFFFFFF
                clock[0] = now if clock[0] < 0 else clock[0]
            continue
        address = u32(word & 0x3FFFFFFF)
        sinogram = u32(address // bin_count)
        place = u32(address - sinogram * bin_count)
        known = sinogram < len(rings)
        crystals[0, events] = rings[sinogram, 0] + bins[place, 0] if known else NO_CRYSTAL
        crystals[1, events] = rings[sinogram, 1] + bins[place, 1] if known else NO_CRYSTAL
        time[events], delayed[events] = now / 1000, word >> 30 == 0
        events += u64(1)
    clock[1] = now
    return int(events)


@kernel
def _labelled(ids: Array, ring: int, position: int, layer: int) -> int:
    if ring < ids.shape[0] and position < ids.shape[1] and layer < ids.shape[2]:
        return int(ids[u64(ring), u64(position), u64(layer)])
    return NO_CRYSTAL


@kernel
def safir(
    records: Array, ids: Array, layer_bits: int, clock: Array, crystals: Array, time: Array, delayed: Array
) -> int:
    """`records` is int64, so time records are negative. `ids` is indexed (ring, position, layer)."""
    events, now, layers = u64(0), clock[1], (1 << layer_bits) - 1
    for i in range(len(records)):
        record = records[i]
        if record < 0:
            now = record & 0xFFFFFFFFFFFF
            clock[0] = now if clock[0] < 0 else clock[0]
            continue
        first_layer, second_layer = record >> 48 & layers, record >> (48 + layer_bits) & layers
        crystals[0, events] = _labelled(ids, record & 0xFF, record >> 16 & 0xFFFF, first_layer)
        crystals[1, events] = _labelled(ids, record >> 8 & 0xFF, record >> 32 & 0xFFFF, second_layer)
        time[events], delayed[events] = now / 1000, record >> 62 == 1
        events += u64(1)
    clock[1] = now
    return int(events)


@kernel
def _word(data: Array, at: int) -> int:
    """The little-endian uint32 at a byte offset, which need not be aligned."""
    low = np.int64(data[u64(at)]) | np.int64(data[u64(at + 1)]) << 8
    return int(low | np.int64(data[u64(at + 2)]) << 16 | np.int64(data[u64(at + 3)]) << 24)


@kernel
def castor(data: Array, size: int, most_lines: int, crystals: Array, time: Array) -> int:
    """Records of `size` bytes begin with the time and end with the pairs. Of several pairs, events take turns."""
    pairs = size - 8 * most_lines
    for i in range(len(data) // size):
        start, lines, line = i * size, 1, 0
        if most_lines > 1:
            lines = _word(data, start + pairs - 2) & 0xFFFF
            line = i % max(min(lines, most_lines), 1)
        known = 1 <= lines <= most_lines
        crystals[0, i] = _word(data, start + pairs + 8 * line) if known else NO_CRYSTAL
        crystals[1, i] = _word(data, start + pairs + 8 * line + 4)
        time[i] = _word(data, start) / 1000
    return len(data) // size


@kernel
def locate(first: Array, second: Array, table: Array, ends: Array, ring_difference: Array) -> int:
    """Look IDs up in `table` (crystals, 4) of x, y, z and ring, into `ends` (6, events).

    Events with an ID beyond the table get a ring difference of −1. Returns how many there are.
    """
    unknown = 0
    for i in range(len(first)):
        a, b = first[i], second[i]
        if a < len(table) and b < len(table):
            ends[0, i], ends[1, i], ends[2, i] = table[a, 0], table[a, 1], table[a, 2]
            ends[3, i], ends[4, i], ends[5, i] = table[b, 0], table[b, 1], table[b, 2]
            ring_difference[i] = abs(table[a, 3] - table[b, 3])
        else:
            ring_difference[i] = -1
            unknown += 1
    return unknown
