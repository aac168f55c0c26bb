"""Decoders of scanners' binary records. Each step is a loop of its own, short enough to vectorise or to run ahead.

A decoder fills `first` and `second` with the uint32 IDs of the crystals at the two ends of each event. An event that
names no crystal gets `NO_CRYSTAL`.
"""

import numpy as np

from rdsrebin._backends.cpu.kernels.support import array_at, kernel
from rdsrebin._types import Array

u32, u64 = np.uint32, np.uint64
NO_CRYSTAL = u32(0xFFFFFFFF)
_POSITIONS, _VIEWS, _BINS = u32(504), u32(252), u32(344)  # the mMR's; as constants they divide many times faster


@kernel
def untag(words: Array, tag_bit: int, time_bits: int, time_code: int, clock: Array, time: Array) -> int:
    """Move the events of `words` to its front, give each the last time tag's seconds, and return their number.

    A tag has `tag_bit` set. A time tag has ms in its low `time_bits`, and `time_code` in its top three bits, or
    anything if that is negative. `clock` holds the first time tag (−1 until there is one) and the latest.
    """
    events, seconds = u64(0), clock[1] / 1000
    for i in range(len(words)):
        word = words[i]
        if not word >> u64(tag_bit):
            words[events], time[events] = word, seconds
            events += u64(1)
        elif time_code < 0 or word >> u64(tag_bit - 2) == time_code:
            clock[1] = word & u64((1 << time_bits) - 1)
            clock[0] = clock[1] if clock[0] < 0 else clock[0]
            seconds = clock[1] / 1000
    return int(events)


@kernel
def petlink(words: Array, rings: Array, first: Array, second: Array, delayed: Array) -> None:
    """`rings` holds, for each sinogram, the first IDs of its two rings in the halves of a uint32. See `mmr.py`."""
    for i in range(len(words)):
        delayed[i] = u32(words[i] >> u32(30)) == 0
    for i in range(len(words)):
        address = u32(words[i] & u32(0x3FFFFFFF))
        row = u32(address // _BINS)
        sinogram, column = u32(row // _VIEWS), u32(address - u32(row * _BINS))
        view = u32(row - u32(sinogram * _VIEWS))
        near = u32(view + u32(column >> u32(1)) - u32(_BINS // u32(4)))
        far = u32(view - u32(u32(column + u32(1)) >> u32(1)) + u32(_BINS // u32(4)) + _VIEWS)
        first[i] = u32(min(near, u32(near + _POSITIONS)) | u32(min(far, u32(far - _POSITIONS)) << u32(16)))
        second[i] = sinogram
    for i in range(len(words)):
        if second[i] < len(rings):
            pair = u32(first[i] + rings[second[i]])
            first[i], second[i] = pair & u32(0xFFFF), pair >> u32(16)
        else:
            first[i] = NO_CRYSTAL


@kernel
def safir(records: Array, sizes: Array, layer_bits: int, first: Array, second: Array, delayed: Array) -> None:
    """An ID is the flat index of (ring, position, layer) in an array of shape `sizes`."""
    for i in range(len(records)):
        delayed[i] = records[i] >> u64(62) != 0
    _safir_end(records, sizes, u64(0), u64(16), u64(48), u32((1 << layer_bits) - 1), first)
    _safir_end(records, sizes, u64(8), u64(32), u64(48 + layer_bits), u32((1 << layer_bits) - 1), second)


@kernel
def _safir_end(
    records: Array,
    sizes: Array,
    ring_at: np.uint64,
    position_at: np.uint64,
    layer_at: np.uint64,
    mask: np.uint32,
    ids: Array,
) -> None:
    positions, layers = u32(sizes[1]), u32(sizes[2])
    for i in range(len(records)):
        ring, position = u32(records[i] >> ring_at & u64(0xFF)), u32(records[i] >> position_at & u64(0xFFFF))
        layer = u32(u32(records[i] >> layer_at) & mask)
        flat = u32(u32(u32(ring * positions) + position) * layers + layer)
        ids[i] = flat if (position < positions) & (layer < layers) else NO_CRYSTAL


@kernel
def _word(data: Array, at: int) -> int:
    """The uint32 at any byte offset."""
    return int(array_at(data.ctypes.data + u64(at), (1,), np.uint32)[0])


@kernel
def castor(data: Array, size: int, most_lines: int, first: Array, second: Array, time: Array) -> None:
    """Records of `size` bytes begin with the time and end with the pairs. Of several pairs, events take turns."""
    pairs = size - 8 * most_lines
    for i in range(len(time)):
        start, lines, line = i * size, 1, 0
        if most_lines > 1:
            lines = _word(data, start + pairs - 2) & 0xFFFF
            line = i % max(min(lines, most_lines), 1)
        first[i] = _word(data, start + pairs + 8 * line) if 1 <= lines <= most_lines else NO_CRYSTAL
        second[i], time[i] = _word(data, start + pairs + 8 * line + 4), _word(data, start) / 1000
