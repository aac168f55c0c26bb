"""Follows the photons of decays out of a body of voxels. `_pet/simulation/photons.py` prepares the tables."""

from typing import Any

import numpy as np

from rdsrebin._backends.cpu.kernels.support import bits_of_float, f32, float_from_bits, kernel, larger, smaller, sqrt
from rdsrebin._types import Array

i32, u32, u64 = np.int32, np.uint32, np.uint64
Vector = tuple[Any, Any, Any]


@kernel
def uniform(state: Array) -> f32:
    """A number in (0, 1), by SplitMix64 (Steele, Lea and Flood 2014)."""
    state[0] += u64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return (f32(i32(bits >> u64(41))) + f32(0.5)) * f32(2.0**-23)


@kernel
def exponential(state: Array) -> f32:
    """−log u, from u's exponent and the series of 2 atanh for its mantissa."""
    bits = bits_of_float(uniform(state))
    twos = (bits - i32(0x3F3504F3)) >> 23  # leaves the mantissa between √½ and √2
    mantissa = float_from_bits(i32(bits - (twos << 23)))
    t = (mantissa - f32(1)) / (mantissa + f32(1))
    t2 = t * t
    return f32(twos) * f32(-0.693147181) - t * (f32(2) + t2 * (f32(2 / 3) + t2 * (f32(2 / 5) + t2 * f32(2 / 7))))


@kernel
def azimuth(state: Array) -> tuple[f32, f32]:
    """The cosine and sine of any angle: four times one within ±π/4."""
    a = (uniform(state) - f32(0.5)) * f32(np.pi / 2)
    a2 = a * a
    sin = a * (f32(1) - a2 * (f32(1 / 6) - a2 * (f32(1 / 120) - a2 * f32(1 / 5040))))
    cos = sqrt(f32(1) - sin * sin)
    cos, sin = cos * cos - sin * sin, f32(2) * cos * sin
    return cos * cos - sin * sin, f32(2) * cos * sin


@kernel
def moved(point: Vector, heading: Vector, distance: f32) -> Vector:
    return point[0] + distance * heading[0], point[1] + distance * heading[1], point[2] + distance * heading[2]


@kernel
def deflected(heading: Vector, cosine: f32, state: Array) -> Vector:
    """A direction at this angle to `heading`, in the frame of Duff et al. (2017)."""
    x, y, z = heading
    sine = sqrt(larger(f32(1) - cosine * cosine, f32(0)))
    u, v = azimuth(state)
    sign = f32(1) if z >= 0 else f32(-1)
    a = f32(-1) / (sign + z)
    point = moved(
        (cosine * x, cosine * y, cosine * z), (f32(1) + sign * x * x * a, sign * x * y * a, -sign * x), sine * u
    )
    return moved(point, (x * y * a, sign + y * y * a, -y), sine * v)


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
def collision(point: Vector, heading: Vector, scale: f32, matter: Array, frame: Array, state: Array) -> f32:
    """How far a photon flies before it interacts, or −1 if it leaves the voxels, by Woodcock's tracking.

    `matter` is µ over its greatest value, in 255ths, and `scale` is the mean free path at that greatest value.
    `frame` holds the voxels' lowest corner and the inverse of their size.
    """
    start = (point[0] - frame[0]) * frame[3], (point[1] - frame[1]) * frame[4], (point[2] - frame[2]) * frame[5]
    course = heading[0] * frame[3], heading[1] * frame[4], heading[2] * frame[5]
    flown, end = f32(0), f32(1e30)
    for axis in range(3):
        near, far = -start[axis] / course[axis], (f32(matter.shape[axis]) - start[axis]) / course[axis]
        flown, end = larger(smaller(near, far), flown), smaller(larger(near, far), end)
    while True:
        flown += scale * exponential(state)
        if not flown < end:
            return f32(-1)
        x, y, z = moved(start, course, flown)
        i, j, k = min(u32(i32(x)), matter.shape[0] - 1), min(u32(i32(y)), matter.shape[1] - 1), u32(i32(z))
        if f32(255) * uniform(state) < f32(matter[u64(i), u64(j), u64(min(k, matter.shape[2] - 1))]):
            return flown


@kernel
def follow(point: Vector, heading: Vector, body: Any, physics: Any, shell: Array, state: Array, ray: Array) -> bool:
    """Whether a photon leaves towards the crystals within the energy window.

    If so, `ray` gets its last point, its direction, and the path up to that point.
    """
    matter, frame = body
    free_path, chances, cosines = physics
    last, quantiles = len(free_path) - 1, cosines.shape[1] - 1
    energy, level, path = f32(1), last, f32(0)
    luck = uniform(state)  # drawn first, so that a photon can be left as soon as it is too soft for it
    while True:
        distance = collision(point, heading, free_path[level], matter, frame, state)
        if distance < 0:
            break
        place = uniform(state) * f32(quantiles)
        index = min(i32(place), quantiles - 1)
        cosine = cosines[level, index] + (place - f32(index)) * (cosines[level, index + 1] - cosines[level, index])
        energy = energy / (f32(1) + energy * (f32(1) - cosine))
        level = int(energy * f32(last) + f32(0.5))
        if luck >= chances[1, level]:
            return False
        point, path = moved(point, heading, distance), path + distance
        heading = deflected(heading, cosine, state)
    ray[0], ray[1], ray[2], ray[3], ray[4], ray[5] = point + heading
    ray[6] = path
    return (luck < chances[0, level]) & reaches(point, heading, shell)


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
    rays: Array,
) -> int:
    """Fill `rays` (n, photons, 7) from a Poisson number of decays. Returns how many there are, even if they overflow.

    Decays come in the order of the (voxels, 3) indices, whose shares of the activity sum to `running`, so that the
    tables are read in order. `places` holds the lowest corner and the size of those voxels. A second photon flies
    opposite to the first, and sin φ is uniform within ±`steepest`.
    """
    body, physics, straight = (matter, frame), (free_path, chances, cosines), steepest < 1
    position, voxel, found = 0.0, 0, 0
    while True:
        position += exponential(state) / decays
        if position >= running[-1]:
            return found
        while running[voxel] < position:
            voxel += 1
        point = (
            places[0] + (f32(voxels[voxel, 0]) + uniform(state)) * places[3],
            places[1] + (f32(voxels[voxel, 1]) + uniform(state)) * places[4],
            places[2] + (f32(voxels[voxel, 2]) + uniform(state)) * places[5],
        )
        up = (f32(2) * uniform(state) - f32(1)) * f32(steepest)
        flat, (cos, sin) = sqrt(f32(1) - up * up), azimuth(state)
        heading, back = (flat * cos, flat * sin, up), (-flat * cos, -flat * sin, -up)
        if straight and not (reaches(point, heading, shell) & reaches(point, back, shell)):
            continue
        row, seen = min(found, len(rays) - 1), True
        for photon in range(rays.shape[1]):
            if not follow(point, back if photon else heading, body, physics, shell, state, rays[row, photon]):
                seen = False
                break
        found += seen
