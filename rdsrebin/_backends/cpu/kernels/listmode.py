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
def merged(
    words: Array,
    done: int,
    positions: Array,
    rings: Array,
    tof_bins: int,
    bin_ps: float,
    first: Array,
    second: Array,
    delayed: Array,
    tof: Array,
) -> None:
    """PETLINK words of any layout, with the tables of `sinogram_addresses.py`. Overwrites `words`.

    Delayeds have no TOF, and nor has the index after the last bin.
    """
    places, sinograms = np.int32(len(positions)), np.int32(len(rings))
    per_place, per_sinogram = 1 / places, 1 / sinograms  # products vectorise, where quotients do not
    for i in range(len(words)):
        delayed[i] = u32(words[i] >> u32(30)) == 0
    for i in range(len(words)):
        address = np.int32(words[i] & u32(0x3FFFFFFF))
        row = np.int32((address + 0.5) * per_place)
        index = np.int32((row + 0.5) * per_sinogram)
        first[i] = np.int32(address - row * places) if index <= np.int32(tof_bins) else NO_CRYSTAL
        second[i] = np.int32(row - index * sinograms)
        steps = np.int32(-np.int32(index + 1 >> 1) if index & 1 else index >> 1)
        timed = (index < np.int32(tof_bins)) & (words[i] >= u32(1 << 30))
        tof[i] = np.float32(steps) * np.float32(bin_ps) if timed else np.float32(np.nan)
    for i in range(len(words)):
        mixed = u32(u32(words[i] + u32(done + i)) * u32(0x9E3779B1))
        mixed = u32(u32(mixed ^ mixed >> u32(15)) * u32(0x2C1B3C6D))
        words[i] = u32(u32(mixed ^ mixed >> u32(13)) * u32(0x297A2D39))
    for i in range(len(words)):
        place, sinogram, draw = first[i], second[i], words[i]
        if place != NO_CRYSTAL:
            across, along = positions[place, 0], rings[sinogram, 0]
            pair = u32(
                positions[place, u64(1) + (u64(draw >> u32(16)) * across >> u64(16))]
                + rings[sinogram, u64(1) + (u64(draw & u32(0xFFFF)) * along >> u64(16))]
            )
            first[i], second[i] = u32(pair & u32(0xFFFF)) if across * along else NO_CRYSTAL, pair >> u32(16)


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
def packed(
    data: Array, size: int, first_at: int, second_at: int, most_lines: int, first: Array, second: Array, time: Array
) -> None:
    """Records as `readers/packed.py` describes them. Of several pairs, events take turns."""
    for i in range(len(time)):
        start, lines, line = i * size, 1, 0
        if most_lines > 1:
            lines = _word(data, start + first_at - 2) & 0xFFFF
            line = i % max(min(lines, most_lines), 1)
        first[i] = _word(data, start + first_at + 8 * line) if 1 <= lines <= most_lines else NO_CRYSTAL
        second[i], time[i] = _word(data, start + second_at + 8 * line), _word(data, start) / 1000


@kernel
def inveon(words: Array, ticks: Array, first: Array, second: Array, delayed: Array, time: Array) -> int:
    """Decode packets of three uint16, and return the number of events. `ticks` counts the time tags, 200 µs apart."""
    events, seconds = u64(0), ticks[0] / 5000
    for i in range(len(time)):
        at = u64(3) * u64(i)
        low, middle, high = u32(words[at]), u32(words[at + u64(1)]), u32(words[at + u64(2)])
        if not high & u32(1 << 11):
            first[events] = low | (middle & u32(1)) << u32(16)
            second[events] = middle >> u32(3) | (high & u32(0xF)) << u32(13)
            delayed[events], time[events] = high & u32(1 << 10) == 0, seconds
            events += u64(1)
        elif high >> u32(4) & u32(0xFF) == 0xA0:
            ticks[0] += 1
            seconds = ticks[0] / 5000
    return int(events)


@kernel
def rdf9(
    words: Array,
    clock: Array,
    used: Array,
    positions: int,
    bin_ps: float,
    first: Array,
    second: Array,
    time: Array,
    tof: Array,
) -> int:
    """Decode whole records of uint16 up to any that has no length, and return the number of events.

    `used` gets the number of words read. `clock` holds the marker that is time 0 (if −1, the first becomes it) and the
    ms since. Words of zero between records are padding.
    """
    at, events, seconds, end = u64(0), u64(0), clock[1] / 1000, u64(len(words))
    while at < end:
        flags = u32(words[at])
        if flags & u32(7) == 5 and at + u64(3) <= end:  # a branch of its own, so that the next record need not wait
            length = u64(3)
        else:
            length = u64(0x8431) >> u64(4 * (flags & u32(3))) & u64(0xF)
            if at + length > end or (length == 1 and flags):
                break
            if flags & u32(0x7C) == 0 and flags:
                marker = np.int64(words[at + u64(1)]) | np.int64(words[at + u64(2)]) << 16
                clock[0] = marker if clock[0] < 0 else clock[0]
                clock[1] = (marker - clock[0]) & 0xFFFFFFFF
                seconds = clock[1] / 1000
            if not flags & u32(4):
                at += length
                continue
        second[events], first[events] = words[at + u64(1)], words[at + u64(2)]
        tof[events], time[events] = np.int16(flags) >> 7, seconds
        events, at = events + u64(1), at + length
    used[0] = at
    for i in range(events):
        first[i], second[i] = _ge_crystal(first[i], u32(positions)), _ge_crystal(second[i], u32(positions))
        tof[i] *= np.float32(bin_ps)
    return int(events)


@kernel
def _ge_crystal(word: np.uint32, positions: np.uint32) -> np.uint32:
    position = u32(word >> u32(6))
    return u32(u32(word & u32(63)) * positions + position) if position < positions else NO_CRYSTAL
