"""Scatter on the LORs between a few points on a cylinder, and its interpolation to any others.

A LOR is (θ, s, z, slope): it runs along (−sin θ, cos θ, slope), and z is its height where it is nearest to the axis.
From there, l counts mm along it within the transaxial plane. Its first end is the one at negative l.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rdsrebin._types import Array

_AROUND, _VIEWS = 80, 20
_MOST_RINGS = 13


@dataclass(frozen=True)
class Detectors:
    """Rings of points on a cylinder round the z axis, from one of its ends to the other."""

    radius_mm: float
    z_range_mm: tuple[float, float]
    fov_radius_mm: float

    @cached_property
    def ring_z(self) -> Array:
        length = self.z_range_mm[1] - self.z_range_mm[0]
        return np.linspace(*self.z_range_mm, int(np.clip(round(7 * length / self.radius_mm) + 1, 2, _MOST_RINGS)))

    @cached_property
    def _steps(self) -> Array:
        """For each s: the positions from a view's own azimuth to the LOR's ends."""
        angle = np.arcsin(min(self.fov_radius_mm / self.radius_mm, 1))
        half = min(int(np.ceil(angle * _AROUND / (2 * np.pi))), _AROUND // 4 - 2)
        return _AROUND // 4 - np.arange(-half, half + 1)

    @property
    def s(self) -> Array:
        return self.radius_mm * np.cos(2 * np.pi * self._steps / _AROUND)

    def centres(self) -> Array:
        """(positions × rings, 3) in mm."""
        turn, z = np.meshgrid(2 * np.pi * np.arange(_AROUND) / _AROUND, self.ring_z, indexing="ij")
        return np.stack([self.radius_mm * np.cos(turn), self.radius_mm * np.sin(turn), z], axis=-1).reshape(-1, 3)

    def lines(self) -> Array:
        """(θ, s, first ring, second ring, 2): the rows of `centres` at the ends of each LOR."""
        rings = np.arange(len(self.ring_z))
        view, step, first, second = np.ix_(
            np.arange(0, _AROUND // 2, _AROUND // 2 // _VIEWS), self._steps, rings, rings
        )
        ends = (view - step) % _AROUND * len(rings) + first, (view + step) % _AROUND * len(rings) + second
        return np.stack(np.broadcast_arrays(*ends), axis=-1)


@dataclass(frozen=True)
class ScatterTable:
    detectors: Detectors
    values: Array
    """(θ, s, first ring, second ring, places along the LOR). There is one place without TOF."""
    place_mm: float
    """The length of a place along the LOR itself. The places are centred on its middle."""

    def blurred(self, sigma_mm: float) -> "ScatterTable":
        """Spread by a Gaussian in s, in the height of each end, and along the LORs."""
        places = np.arange(self.values.shape[-1]) * self.place_mm
        kernels = [
            np.exp(-0.5 * ((x[:, None] - x) / sigma_mm) ** 2) for x in (self.detectors.s, self.detectors.ring_z, places)
        ]
        across, up, along = ((k / k.sum(axis=1, keepdims=True)).astype(np.float32) for k in kernels)
        return replace(
            self, values=np.einsum("ts,ca,db,lm,vsabl->vtcdm", across, up, up, along, self.values, optimize=True)
        )

    def at(
        self, theta: Array, s: Array, slope: Array, z: Array, l_edges: Array | None = None, sigma_mm: float = 0
    ) -> Array:
        """(lines, TOF bins, θ, s) for θ within [0, π], any s, and (lines,) slopes and heights.

        The TOF bins lie between `l_edges`, and a place is measured with this standard deviation along the LOR. The
        outer bins take the tails.
        """
        detectors, values = self.detectors, self.values.sum(axis=-1, keepdims=True) if l_edges is None else self.values
        opposite = values[:, ::-1, ..., ::-1].swapaxes(2, 3)  # half a turn on: the same LORs, run backwards
        views = cubic_weights(np.arange(-1, _VIEWS + 2) * np.pi / _VIEWS, theta)
        values = np.tensordot(np.concatenate([opposite[-1:], values, opposite[:2]]), views, (0, 1))
        bins, rings, _, places, _ = values.shape
        rise = np.sqrt(detectors.radius_mm**2 - detectors.s**2)[:, None] * slope
        first, second = (cubic_weights(detectors.ring_z, z + sign * rise) for sign in (-1, 1))
        weights = (first[..., None] * second[..., None, :]).reshape(bins, len(z), -1)
        values = (weights @ values.reshape(bins, rings**2, -1)).transpose(1, 2, 0).reshape(len(z), places, -1)
        if l_edges is not None:
            values = self._tof_shares(slope, l_edges, sigma_mm) @ values
        values = values.reshape(-1, bins) @ cubic_weights(detectors.s, s).T
        return np.maximum(values, 0, out=values).reshape(len(z), -1, len(theta), len(s))

    def _tof_shares(self, slope: Array, l_edges: Array, sigma_mm: float) -> Array:
        """(lines, TOF bins, places). Rounding to places has blurred already, so the Gaussian is narrower by that."""
        from scipy.special import ndtr

        places = self.values.shape[-1]
        centres = (np.arange(places) - (places - 1) / 2) * self.place_mm
        edges = np.r_[-np.inf, l_edges[1:-1], np.inf] * np.hypot(1, slope)[:, None]
        width = np.sqrt(max(sigma_mm**2 - self.place_mm**2 / 6, self.place_mm**2 / 6))
        return np.diff(ndtr((edges[..., None] - centres) / width), axis=1).astype(np.float32)


def cubic_weights(nodes: Array, points: Array) -> Array:
    """(..., nodes) float32: Lagrange's weights of the four nearest nodes. Points beyond the ends are held at them."""
    points, count = np.clip(points, nodes[0], nodes[-1]), min(len(nodes), 4)
    used = np.clip(np.searchsorted(nodes, points[..., None]) - 2, 0, len(nodes) - count) + np.arange(count)
    at, weights = nodes[used], np.zeros((*points.shape, len(nodes)), np.float32)
    parts = [
        np.prod([(points - at[..., j]) / (at[..., i] - at[..., j]) for j in range(count) if j != i], axis=0)
        for i in range(count)
    ]
    np.put_along_axis(weights, used, np.stack(parts, axis=-1), axis=-1)
    return weights
