"""Each event along its own LOR: the cell that it falls in, and a height drawn from an image. See `_rebin/oblique/`.

`ends` is float32 (6, events): x, y and z of end 1, then of end 2. A column that the events lack is an empty array.
Random numbers are a hash of the event's place in the acquisition, so they do not depend on the threads.
"""

from typing import Any

import numpy as np

from rdsrebin._backends.cpu.kernels.lines import finite, from_endpoints
from rdsrebin._backends.cpu.kernels.support import exp, f32, floor, kernel, larger, smaller, sqrt
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
OUTSIDE, TOO_STEEP = -1, -2


@kernel
def look_up(first: Array, second: Array, crystals: Array, ends: Array, rings: Array) -> None:
    """The ends and the ring difference of pairs of rows of `crystals`."""
    last = u32(len(crystals) - 1)
    for i in range(len(first)):
        one, other = crystals[min(first[i], last)], crystals[min(second[i], last)]
        for axis in range(3):
            ends[axis, i], ends[3 + axis, i] = one[axis], other[axis]
        apart = abs(one[3] - other[3])
        rings[i] = np.int16(apart) if finite(apart) else np.int16(0)


@kernel
def _uniform(number: Any, salt: int) -> f32:
    mixed = u32(u32(u32(number) + u32(salt * 0x632BE5AB)) * u32(0x9E3779B1))
    mixed = u32(u32(mixed ^ (mixed >> u32(16))) * u32(0x7FEB352D))
    mixed = u32(u32(mixed ^ (mixed >> u32(15))) * u32(0x846CA68B))
    return f32(i32(u32(mixed ^ (mixed >> u32(16))) >> u32(8))) * f32(1 / (1 << 24))


@kernel
def describe(
    ends: Array, tof_ps: Array, start: int, ring_mm: float, bin_mm: float, mm_per_ps: float, lors: Array
) -> None:
    """Fill the rows of `lors`: cos θ, sin θ, s, the height at l = 0, the slope, and l by TOF.

    Each end is first moved to a random height within `ring_mm`, so that the rings do not beat against the slices,
    and TOF likewise within the `bin_mm` in which it was recorded.
    """
    cosine, sine, across, height, slope, along = lors[0], lors[1], lors[2], lors[3], lors[4], lors[5]
    turned = lors[6]
    x1, y1, z1, x2, y2, z2 = ends[0], ends[1], ends[2], ends[3], ends[4], ends[5]
    for i in range(len(x1)):
        cos, sin = y2[i] - y1[i], x1[i] - x2[i]
        inverse = (f32(-1) if (sin < 0) | ((sin == 0) & (cos < 0)) else f32(1)) / sqrt(cos * cos + sin * sin)
        cosine[i], sine[i], slope[i] = cos * inverse, sin * inverse, inverse
    for i in range(len(x1)):
        across[i] = x1[i] * cosine[i] + y1[i] * sine[i]
        along[i] = f32(0.5) * ((y1[i] + y2[i]) * cosine[i] - (x1[i] + x2[i]) * sine[i])
    for i in range(len(x1)):
        low = z1[i] + f32(ring_mm) * (_uniform(start + i, 1) - f32(0.5))
        high = z2[i] + f32(ring_mm) * (_uniform(start + i, 2) - f32(0.5))
        inverse, rise = slope[i], (high - low) * slope[i]
        slope[i], height[i] = rise, f32(0.5) * (low + high) - rise * along[i]
        turned[i] = (f32(1) if inverse > 0 else f32(-1)) / sqrt(f32(1) + rise * rise)
    for i in range(len(tof_ps)):
        along[i] += turned[i] * (tof_ps[i] * f32(mm_per_ps) + f32(bin_mm) * (_uniform(start + i, 8) - f32(0.5)))


@kernel
def locate(
    ends: Array, lors: Array, delayed: Array, start: int, numbers: Array, slots: Array, rows: Array, cells: Array
) -> None:  # fmt: skip
    """The flat (view, row, bin) of each prompt, and (z, view, bin) of each delayed; `OUTSIDE` or `TOO_STEEP` for none.

    An event goes to one of its two nearest views and bins, at random and in proportion, as the sensitivity does.
    `numbers` holds the bins, the pixel, the lowest z, the slices in a mm, the slope's step (0 for SSRB), the TOF
    stretches in a mm, the pivot and the number of rows. `slots` is the place of each view, and `rows` that of each
    (slope, stretch, slice). The last two rows of `lors` are scratch.
    """
    turn, plane = lors[6], lors[7]
    from_endpoints(ends[0], ends[1], ends[3], ends[4], turn, plane, cells)
    bins, pixel, low, per_slice, step, per_stretch, pivot = (
        numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5], numbers[6]
    )  # fmt: skip
    views, (slopes, stretches, slices), row_count = f32(len(slots)), rows.shape, int(numbers[7])
    for i in range(len(cells)):
        s, z, slope, along = lors[2, i], lors[3, i], lors[4, i], lors[5, i]
        late = len(delayed) > 0 and delayed[i] != 0
        cells[i] = OUTSIDE
        if late or step == 0:
            z, slope = f32(0.5) * (ends[2, i] + ends[5, i]) if step == 0 else z, f32(0)
        along = f32(0) if late or stretches == 1 else along
        if not (finite(s + z + slope + along) and abs(s) <= f32(0.5) * bins * pixel):
            continue
        view = floor(turn[i] * views + _uniform(start + i, 3))
        tilt, lever = (view / views - turn[i]) * f32(np.pi), pivot * along
        cos, sin = f32(1) - f32(0.5) * tilt * tilt, tilt - tilt * tilt * tilt * f32(1 / 6)
        s, z, along = s * cos + lever * sin, z + slope * lever, along * cos - s * sin
        if view >= views:
            view, s, slope, along = f32(0), -s, -slope, -along
        rank = floor(slope / step + f32(0.5)) if step else f32(0)
        height = (z - rank * step * pivot * along - low) * per_slice
        stretch = along * per_stretch + f32(0.5 * stretches)
        column = int(smaller(larger(s / pixel + f32(0.5) * (bins - f32(1)) + _uniform(start + i, 4), f32(0)), bins - 1))
        if abs(rank) > slopes // 2:
            cells[i] = TOO_STEEP
        elif 0 <= height < slices and 0 <= stretch < stretches:
            if late:
                cells[i] = (int(height) * len(slots) + int(view)) * int(bins) + column
            else:
                row = rows[int(rank) + slopes // 2, int(stretch), int(height)]
                cells[i] = (slots[int(view)] * row_count + row) * int(bins) + column if row >= 0 else OUTSIDE


@kernel
def add(cells: Array, folds: Array, weights: Array, delayed: Array, prompts: Array, delayeds: Array) -> None:
    """`prompts` is (folds, cells). `delayeds` may be empty."""
    for i in range(len(cells)):
        weight = weights[i] if len(weights) else f32(1)
        if cells[i] >= 0 and finite(weight) and weight >= 0:
            if len(delayed) == 0 or delayed[i] == 0:
                prompts[folds[i] if len(folds) else 0, cells[i]] += weight
            elif len(delayeds):
                delayeds[cells[i]] += weight


@kernel
def draw(
    lors: Array, moves: Array, start: int, image: Array, numbers: Array, voxels: Array, weights: Array, heights: Array
) -> None:  # fmt: skip
    """Set the height of each event that `moves` to that of a point on its LOR, drawn by the image times its TOF kernel.

    `image` is flat (z, x, y). `numbers` holds its size, pixel, lowest z, slices in a mm and slices, σ of TOF (0 for
    none), the weight of leaving the height as it is, and the length over which a drawn one is spread.
    `voxels` and `weights` are scratch, 16 longer than a side.
    """
    size, pixel, low, per_slice, slices, sigma, stay = (
        numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5], numbers[6]
    )  # fmt: skip
    half, last = f32(0.5) * size, size - f32(0.5)
    for i in range(len(heights)):
        cos, sin, s, slope, along = lors[0, i], lors[1, i], lors[2, i] / pixel, lors[4, i], lors[5, i] / pixel
        if not (moves[i] and abs(s) < half and finite(lors[3, i] + slope)):
            continue
        reach, sharpness = sqrt(half * half - s * s), f32(0)
        first, stop = -reach, reach
        if sigma > 0 and finite(along):
            width = sigma / pixel / sqrt(f32(1) + slope * slope)
            first, stop = larger(first, along - f32(3.5) * width), smaller(stop, along + f32(3.5) * width)
            sharpness = f32(-0.5) / (width * width)
        if not first < stop:
            continue
        count = (int(stop - first) + 8) // 8 * 8
        step = (stop - first) / f32(count)
        first += step * _uniform(start + i, 5)
        x, y = s * cos - first * sin + half, s * sin + first * cos + half
        z, dz = (lors[3, i] + slope * first * pixel - low) * per_slice, slope * step * pixel * per_slice
        for k in range(count):
            at = f32(i32(k))
            u = i32(smaller(larger(x - at * (step * sin), f32(0)), last))
            v = i32(smaller(larger(y + at * (step * cos), f32(0)), last))
            w = i32(smaller(larger(z + at * dz, f32(0)), slices - f32(0.5)))
            voxels[k] = u32(u32(u32(w) * u32(size) + u32(u)) * u32(size)) + u32(v)
        total = f32(0)
        if sharpness:
            for k in range(count):
                offset = first - along + f32(i32(k)) * step
                weights[k] = exp(sharpness * offset * offset)
            for k in range(count):
                weights[k] = total = total + weights[k] * image[voxels[k]]
        else:
            for k in range(count):
                weights[k] = total = total + image[voxels[k]]
        aim, passed = _uniform(start + i, 6) * (total + stay / step), i32(0)
        for k in range(count):
            passed = i32(passed + i32(weights[k] <= aim))
        if passed < count:
            spread = numbers[7] * (_uniform(start + i, 9) - f32(0.5))
            heights[i] = lors[3, i] + slope * pixel * (first + f32(passed) * step) + spread


@kernel
def choose(cells: Array, chances: Array, start: int, moves: Array) -> None:
    """Which events move: each with the chance, in 255ths, that an event in its cell is a true one."""
    for i in range(len(cells)):
        chance = f32(chances[cells[i]]) if cells[i] >= 0 else f32(255 if cells[i] == TOO_STEEP else 0)
        moves[i] = moves[i] and _uniform(start + i, 7) * f32(255) < chance
