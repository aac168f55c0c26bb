"""Follows the photons of decays out of a body of voxels. `_pet/simulation/photons.py` prepares the tables.

Photons advance in waves, a step each at a time, and are sorted into lists without branching. Their random numbers are
drawn in vectors. That is several times faster than following one photon to its end.
"""

from typing import Any

import numpy as np

from rdsrebin._backends.cpu.kernels.support import bits_of_float, f32, float_from_bits, kernel, larger, smaller, sqrt
from rdsrebin._backends.cpu.kernels.vectors import widest_vectors
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
Vector = tuple[Any, Any, Any]
PATH, ENERGY, LUCK, FREE_PATH, FLOWN, END, START, COURSE = 6, 7, 8, 9, 10, 11, 12, 15
"""A photon's row begins with its last point and its heading. START and COURSE are the same in voxels."""


@kernel
def mixed(bits: Any) -> Any:
    """MurmurHash3's finaliser."""
    bits = u32(u32(bits ^ (bits >> u32(16))) * u32(0x85EBCA6B))
    bits = u32(u32(bits ^ (bits >> u32(13))) * u32(0xC2B2AE35))
    return u32(bits ^ (bits >> u32(16)))


@kernel
def uniform(state: Array, out: Array, count: int) -> None:
    """Numbers in (0, 1), from a counter that is mixed with the two halves of a new key."""
    state[0] = state[0] * u64(6364136223846793005) + u64(1442695040888963407)
    first, second = u32(state[0] >> u64(32)), mixed(u32(state[0]))
    for i in range(count):
        out[i] = (f32(i32(mixed(u32(mixed(u32(first + u32(i))) ^ second)) >> u32(9))) + f32(0.5)) * f32(2.0**-23)


@kernel
def exponential(state: Array, out: Array, count: int) -> None:
    """−log u, from u's exponent and the series of 2 atanh for its mantissa."""
    uniform(state, out, count)
    for i in range(count):
        bits = bits_of_float(out[i])
        twos = i32(i32(bits - i32(0x3F3504F3)) >> 23)  # leaves the mantissa between √½ and √2
        mantissa = float_from_bits(i32(bits - (twos << 23)))
        t = (mantissa - f32(1)) / (mantissa + f32(1))
        t2 = t * t
        out[i] = f32(twos) * f32(-0.693147181) - t * (f32(2) + t2 * (f32(2 / 3) + t2 * (f32(2 / 5) + t2 * f32(2 / 7))))


@kernel
def directions(state: Array, up: Array, x: Array, y: Array, count: int) -> None:
    """Complete unit vectors from their third part, at any azimuth: four times one within ±π/4."""
    uniform(state, x, count)
    for i in range(count):
        a = (x[i] - f32(0.5)) * f32(np.pi / 2)
        a2 = a * a
        sin = a * (f32(1) - a2 * (f32(1 / 6) - a2 * (f32(1 / 120) - a2 * f32(1 / 5040))))
        cos, flat = sqrt(f32(1) - sin * sin), sqrt(larger(f32(1) - up[i] * up[i], f32(0)))
        cos, sin = cos * cos - sin * sin, f32(2) * cos * sin
        x[i], y[i] = flat * (cos * cos - sin * sin), flat * f32(2) * cos * sin


@kernel
def vector(row: Array, at: int) -> Vector:
    return row[at], row[at + 1], row[at + 2]


@kernel
def moved(point: Vector, heading: Vector, distance: f32) -> Vector:
    return point[0] + distance * heading[0], point[1] + distance * heading[1], point[2] + distance * heading[2]


@kernel
def deflected(heading: Vector, turn: Vector) -> Vector:
    """The direction `turn` in a frame whose third axis is `heading` (Duff et al. 2017)."""
    x, y, z = heading
    sign = f32(1) if z >= 0 else f32(-1)
    a = f32(-1) / (sign + z)
    first, second = (f32(1) + sign * x * x * a, sign * x * y * a, -sign * x), (x * y * a, sign + y * y * a, -y)
    return moved(moved((turn[2] * x, turn[2] * y, turn[2] * z), first, turn[0]), second, turn[1])


@kernel
def reaches(point: Vector, heading: Vector, shell: Array) -> bool:
    """Whether a ray may meet the shell (inner radius, outer radius, lowest z, highest z) that holds the crystals."""
    flat = heading[0] * heading[0] + heading[1] * heading[1]
    ahead = point[0] * heading[0] + point[1] * heading[1]
    rest = ahead * ahead - flat * (point[0] * point[0] + point[1] * point[1])
    rise = heading[2] / flat
    near = point[2] + rise * (sqrt(larger(rest + flat * shell[0] * shell[0], f32(0))) - ahead)
    far = point[2] + rise * (sqrt(larger(rest + flat * shell[1] * shell[1], f32(0))) - ahead)
    return (smaller(near, far) < shell[3]) & (larger(near, far) > shell[2])


@kernel
def launch(photon: Array, free_path: f32, matter: Array, frame: Array) -> None:
    """Begin a straight flight. `frame` holds the lowest corner of `matter` and the inverse of its voxels' size."""
    flown, end = f32(0), f32(1e30)
    for axis in range(3):
        start, course = (photon[axis] - frame[axis]) * frame[axis + 3], photon[axis + 3] * frame[axis + 3]
        near, far = -start / course, (f32(matter.shape[axis]) - start) / course
        flown, end = larger(smaller(near, far), flown), smaller(larger(near, far), end)
        photon[START + axis], photon[COURSE + axis] = start, course
    photon[FREE_PATH], photon[FLOWN], photon[END] = free_path, flown, end


@kernel
def follow(photons: Array, count: int, lists: Array, tables: Any, state: Array, noise: Array) -> int:
    """Of the first `count` photons in `lists[0]`, leave there those that head for the crystals within the window.

    Flights are by Woodcock's tracking: `matter` is µ over its greatest value, in 255ths, and `free_path` the mean free
    path at that greatest value. Each photon's luck with the window is drawn first, so that it can be left as soon as it
    is too soft for that: `chances` holds the window's chance at each energy, and the greatest at or below it.
    """
    matter, frame, free_path, chances, cosines, shell = tables
    flying, struck, escaped, last, quantiles = lists[0], lists[1], lists[2], len(free_path) - 1, cosines.shape[1] - 1
    nx, ny, nz, escapes = u32(matter.shape[0] - 1), u32(matter.shape[1] - 1), u32(matter.shape[2] - 1), u64(0)
    uniform(state, noise[0], count)
    for i in range(count):
        photon = photons[flying[i]]
        photon[PATH], photon[ENERGY], photon[LUCK] = f32(0), f32(1), noise[0, i]
        launch(photon, free_path[last], matter, frame)
    while count:
        exponential(state, noise[0], count)
        uniform(state, noise[1], count)
        for i in range(count):
            photon = photons[flying[i]]
            photon[FLOWN] += photon[FREE_PATH] * noise[0, i]
            x, y, z = moved(vector(photon, START), vector(photon, COURSE), smaller(photon[FLOWN], photon[END]))
            noise[2, i] = matter[min(u32(i32(x)), nx), min(u32(i32(y)), ny), min(u32(i32(z)), nz)]
        going, hits, kept = u64(0), u64(0), u64(0)
        for i in range(count):
            index = flying[i]
            inside, hit = photons[index, FLOWN] < photons[index, END], f32(255) * noise[1, i] < noise[2, i]
            flying[going] = struck[hits] = escaped[escapes] = index
            going, hits, escapes = going + u64(inside & ~hit), hits + u64(inside & hit), escapes + u64(~inside)
        uniform(state, noise[0], int(hits))
        for i in range(hits):
            index, place = struck[i], noise[0, i] * f32(quantiles)
            energy, below = photons[index, ENERGY], min(u32(i32(place)), u32(quantiles - 1))
            row = cosines[u32(i32(energy * f32(last) + f32(0.5)))]
            cosine = row[below] + (place - f32(below)) * (row[below + u32(1)] - row[below])
            photons[index, ENERGY] = energy = energy / (f32(1) + energy * (f32(1) - cosine))
            struck[kept], noise[3, kept] = index, cosine
            kept += u64(photons[index, LUCK] < chances[1, u32(i32(energy * f32(last) + f32(0.5)))])
        directions(state, noise[3], noise[1], noise[2], int(kept))
        for i in range(kept):
            photon, flying[going + i] = photons[struck[i]], struck[i]
            photon[0], photon[1], photon[2] = moved(vector(photon, 0), vector(photon, 3), photon[FLOWN])
            photon[3], photon[4], photon[5] = deflected(vector(photon, 3), (noise[1, i], noise[2, i], noise[3, i]))
            photon[PATH] += photon[FLOWN]
            launch(photon, free_path[u32(i32(photon[ENERGY] * f32(last) + f32(0.5)))], matter, frame)
        count = int(i32(going + kept))
    for i in range(escapes):
        photon, flying[count] = photons[escaped[i]], escaped[i]
        passes = photon[LUCK] < chances[0, u32(i32(photon[ENERGY] * f32(last) + f32(0.5)))]
        count += passes & reaches(vector(photon, 0), vector(photon, 3), shell)
    return count


@kernel
def trace(
    voxels: Array,
    running: Array,
    places: Array,
    matter: Array,
    frame: Array,
    free_path: Array,
    chances: Array,
    cosines: Array,
    shell: Array,
    steepest: float,
    decays: float,
    state: Array,
    photons: Array,
    lists: Array,
    noise: Array,
    rays: Array,
) -> int:
    """Fill `rays` (n, 1 or 2, 7) from a Poisson number of decays. Returns how many there are, even if they overflow.

    Decays come in the order of the (voxels, 3) indices, whose shares of the activity sum to `running`. `places` holds
    the lowest corner and the size of those voxels. A second photon flies opposite to the first, and sin φ is uniform
    within ±`steepest`. `photons` (2, wave, 18), `lists` (3, wave + 1) and `noise` (7, wave) are scratch.
    """
    widest_vectors()
    tables, wave = (matter, frame, free_path, chances, cosines, shell), noise.shape[1]
    position, voxel, found = 0.0, u64(0), 0
    while position < running[-1]:
        exponential(state, noise[6], wave)
        for row in (0, 1, 2, 5):
            uniform(state, noise[row], wave)
        for i in range(wave):
            noise[5, i] = (f32(2) * noise[5, i] - f32(1)) * f32(steepest)
        directions(state, noise[5], noise[3], noise[4], wave)
        count = 0
        for i in range(wave):
            position += noise[6, i] / decays
            if position >= running[-1]:
                break
            while running[voxel] < position:
                voxel += u64(1)
            first, second, lists[0, count] = photons[0, i], photons[1, i], i
            for axis in range(3):
                first[axis] = second[axis] = (
                    places[axis] + (f32(voxels[voxel, axis]) + noise[axis, i]) * places[axis + 3]
                )
                first[axis + 3], second[axis + 3] = noise[axis + 3, i], -noise[axis + 3, i]
            point = vector(first, 0)
            count += steepest == 1 or reaches(point, vector(first, 3), shell) & reaches(point, vector(second, 3), shell)
        for side in range(rays.shape[1]):
            count = follow(photons[side], count, lists, tables, state, noise)
        for i in range(min(count, len(rays) - found)):
            for side in range(rays.shape[1]):
                for field in range(7):
                    rays[found + i, side, field] = photons[side, lists[0, i], field]
        found += count
    return found
