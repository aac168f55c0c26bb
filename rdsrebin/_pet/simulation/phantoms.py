"""Activity in the plane whose values, line integrals and emissions are all known exactly. Lengths are in mm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rdsrebin._types import Array


class Phantom(Protocol):
    def activity(self, x: Array, y: Array) -> Array:
        """The activity for each mm² at points; the arguments broadcast."""
        ...

    def project(self, theta: Array, s: Array) -> Array:
        """The integral of the activity along lines; the arguments broadcast."""
        ...

    def emit(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """x and y of `count` decays."""
        ...


@dataclass(frozen=True, eq=False)
class Ellipses:
    """A sum of uniform ellipses. Some may be negative, so long as the sum is not."""

    rows: Array
    """(ellipses, 6): x, y, the two half-axes, the tilt of the first in radians, activity."""

    def activity(self, x: Array, y: Array) -> Array:
        return np.maximum(self._sum(self.rows, x, y), 0)

    def project(self, theta: Array, s: Array) -> Array:
        total = np.zeros(np.broadcast(theta, s).shape)
        for x, y, a, b, tilt, level in self.rows:
            reach = np.hypot(a * np.cos(theta - tilt), b * np.sin(theta - tilt))
            offset = (s - (x * np.cos(theta) + y * np.sin(theta))) / reach
            total += 2 * level * a * b / reach * np.sqrt(np.maximum(1 - offset**2, 0))
        return np.maximum(total, 0)

    def emit(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        hot, cold = self.rows[self.rows[:, 5] > 0], self.rows[self.rows[:, 5] < 0]
        masses = hot[:, 2] * hot[:, 3] * hot[:, 5]
        points = np.empty(0, complex)
        while len(points) < count:
            x, y, a, b, tilt, _ = hot[rng.choice(len(hot), count, p=masses / masses.sum())].T
            disc = np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
            drawn = x + 1j * y + (a * disc.real + 1j * b * disc.imag) * np.exp(1j * tilt)
            if len(cold):
                at = drawn.real.astype(np.float32), drawn.imag.astype(np.float32)
                drawn = drawn[rng.random(count) * self._sum(hot, *at) >= -self._sum(cold, *at)]
            points = np.concatenate([points, drawn])
        return points.real[:count], points.imag[:count]

    @staticmethod
    def _sum(rows: Array, x: Array, y: Array) -> Array:
        total = np.zeros(np.broadcast(x, y).shape)
        for x0, y0, a, b, tilt, level in rows.tolist():
            dx, dy, cos, sin = x - x0, y - y0, math.cos(tilt), math.sin(tilt)
            total[(dx * (cos / a) + dy * (sin / a)) ** 2 + (dy * (cos / b) - dx * (sin / b)) ** 2 <= 1] += level
        return total


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A sum of round Gaussian blobs."""

    rows: Array
    """(blobs, 4): x, y, standard deviation, total activity."""

    def activity(self, x: Array, y: Array) -> Array:
        return sum(mass * _normal(x - x0, width) * _normal(y - y0, width) for x0, y0, width, mass in self.rows)

    def project(self, theta: Array, s: Array) -> Array:
        return sum(mass * _normal(s - x * np.cos(theta) - y * np.sin(theta), width) for x, y, width, mass in self.rows)

    def emit(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        x, y, width, _ = self.rows[rng.choice(len(self.rows), count, p=self.rows[:, 3] / self.rows[:, 3].sum())].T
        return rng.normal(x, width), rng.normal(y, width)


def _normal(offset: Array, width: float) -> Array:
    return np.exp(-0.5 * (offset / width) ** 2) / (width * np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Pixels:
    """An image that is uniform within each pixel."""

    values: Array
    """Indexed (x, y), not negative."""
    x_edges: Array
    y_edges: Array
    """Both evenly spaced and ascending, and one longer than their axis."""

    @classmethod
    def filling(cls, values: Array, radius_mm: float) -> "Pixels":
        """The image in square pixels, centred, and as large as lets its activity fit within a radius."""
        edges = [np.arange(size + 1) - size / 2 for size in values.shape]
        pixel = radius_mm / cls(values, *edges).reach_mm
        return cls(values, *(along * pixel for along in edges))

    @property
    def reach_mm(self) -> float:
        """How far the activity reaches from the origin."""
        x, y = (np.maximum(np.abs(edges[:-1]), np.abs(edges[1:])) for edges in (self.x_edges, self.y_edges))
        return float(np.hypot(x[:, None], y)[self.values > 0].max())

    def activity(self, x: Array, y: Array) -> Array:
        return np.pad(self.values, 1)[np.searchsorted(self.x_edges, x), np.searchsorted(self.y_edges, y)]

    def project(self, theta: Array, s: Array) -> Array:
        """A line crosses each row of pixels between two values of x, so the row's running sum gives its part."""
        theta = np.where(np.abs(np.sin(theta)) < 1e-7, theta + 2e-7, theta)
        start, slope = s / np.cos(theta), np.tan(theta)
        sums = np.cumsum(np.pad(self.values, ((1, 0), (1, 1))), axis=0, dtype=float) * np.diff(self.x_edges)[0]
        total = np.zeros(start.shape)
        for y, change in zip(self.y_edges, np.diff(sums, axis=1).T, strict=True):  # it leaves one row, enters the next
            if change.any():
                total += np.interp(start - y * slope, self.x_edges, change)
        return np.abs(total / np.sin(theta))

    def emit(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        shares = self.values.ravel().astype(float)
        i, j = np.unravel_index(rng.choice(len(shares), count, p=shares / shares.sum()), self.values.shape)
        return rng.uniform(self.x_edges[i], self.x_edges[i + 1]), rng.uniform(self.y_edges[j], self.y_edges[j + 1])


def disc(radius_mm: float, x: float = 0, y: float = 0) -> Ellipses:
    return Ellipses(np.array([[x, y, radius_mm, radius_mm, 0, 1]], float))


def derenzo(fov_radius_mm: float) -> Ellipses:
    """Six sectors of rods, two diameters apart. They grow anticlockwise from +x, from 3.5% to 12% of the radius."""
    rods = []
    for sector, diameter in enumerate((0.035, 0.045, 0.058, 0.074, 0.094, 0.12)):
        apex = 0.06 + diameter
        rows = int((0.72 - apex) / (np.sqrt(3) * diameter)) + 1
        for row, place in zip(*np.tril_indices(rows), strict=True):
            centre = complex(apex + row * np.sqrt(3) * diameter, (2 * place - row) * diameter)
            centre *= np.exp(1j * np.pi * sector / 3)
            rods.append([centre.real, centre.imag, diameter / 2, diameter / 2, 0, 1])
    return _scaled(rods, fov_radius_mm)


def shepp_logan(fov_radius_mm: float) -> Ellipses:
    """Shepp and Logan's head with Toft's contrasts, its top towards +y."""
    tilt = np.radians(18)
    return _scaled(
        [
            [0, 0, 0.69, 0.92, 0, 1],
            [0, -0.0184, 0.6624, 0.874, 0, -0.8],
            [0.22, 0, 0.11, 0.31, -tilt, -0.2],
            [-0.22, 0, 0.16, 0.41, tilt, -0.2],
            [0, 0.35, 0.21, 0.25, 0, 0.1],
            [0, 0.1, 0.046, 0.046, 0, 0.1],
            [0, -0.1, 0.046, 0.046, 0, 0.1],
            [-0.08, -0.605, 0.046, 0.023, 0, 0.1],
            [0, -0.606, 0.023, 0.023, 0, 0.1],
            [0.06, -0.605, 0.023, 0.046, 0, 0.1],
        ],
        fov_radius_mm,
    )


def gaussians(fov_radius_mm: float) -> Gaussians:
    """Four blobs of different widths, which no flip or turn leaves unchanged."""
    rows = [[-0.1, -0.05, 0.17, 10], [0.45, 0.15, 0.07, 4], [-0.2, 0.5, 0.04, 2], [0.25, -0.55, 0.02, 0.7]]
    return Gaussians(np.array(rows) * [fov_radius_mm, fov_radius_mm, fov_radius_mm, 1])


def _scaled(rows: list[list[float]], factor: float) -> Ellipses:
    return Ellipses(np.array(rows) * [factor, factor, factor, factor, 1, 1])


PHANTOMS: dict[str, Callable[[float], Phantom]] = {
    "derenzo": derenzo,
    "shepp-logan": shepp_logan,
    "gaussians": gaussians,
    "cylinder": lambda fov_radius_mm: disc(0.7 * fov_radius_mm),
}
"""Each takes the radius of the field of view, which it is made to fit."""
