"""The ellipsoid that a blob is most like: Gauss-Newton on a small lattice, with a prior that favours a sphere.

Points are (z, x, y), in pixels from the blob's centre. In a single slice the ellipsoid is an ellipse.
"""

import math
from dataclasses import dataclass

import numpy as np

from rdsrebin._rebin.lesions.detection import Blob, Evidence, gaussian_rows, separable
from rdsrebin._types import Array

_RADIUS = 1.8
"""Of the sphere that a Gaussian of unit width finds best."""
_REACH, _POINTS = 2.4, 15
"""The lattice's half-width in such radii, and its points along an axis."""
_SMOOTHING = 0.25
"""In radii: the Gaussian that takes out the finest noise."""
_PRIOR = np.array([0.5] * 3 + [0.3] + [0.1] * 5)
"""Standard deviations: of the centre in radii, of the log of the size, and of five departures from a sphere."""
_IN_PLANE = [1, 2, 3, 4, 5]
_STEPS = 5
_CAUTION = 0.2
_EDGE = 0.4
"""In steps of the lattice: how soft the edge is drawn, so that it moves smoothly between the points."""


@dataclass(frozen=True)
class Ellipsoid:
    radius: float
    """Of the sphere that `parameters` displace, scale and deform."""
    parameters: Array
    """(..., 9), as in `_PRIOR`. Leading axes hold several ellipsoids."""

    @property
    def centre(self) -> Array:
        return self.radius * self.parameters[..., :3]

    @property
    def size(self) -> float:
        """Its mean radius."""
        return self.radius * math.exp(self.parameters[3])

    def level(self, places: list[Array]) -> Array:
        """On the product of places along each axis: 0 at the centre and 1 on the surface."""
        p = np.moveaxis(self.parameters.astype(np.float32), -1, 0)[..., None, None, None]
        z, x, y = (
            (along.astype(np.float32) / np.float32(self.radius) - p[k]) * np.exp(-p[3])
            for k, along in enumerate(np.ix_(*places))
        )
        u, v = x * np.exp(p[4] + p[6] / 2) + p[5] * y, y * np.exp(p[6] / 2 - p[4]) + p[5] * x
        return np.sqrt((u + 2 * p[7] * z) ** 2 + (v + 2 * p[8] * z) ** 2 + (z * np.exp(-p[6])) ** 2)


def filled(level: Array, softness: float) -> Array:
    """1 inside and 0 outside, with an edge like that of a Gaussian of this width, in radii."""
    return 0.5 - 0.5 * np.tanh((level - 1) * np.float32(0.85 / softness))


def box_around(evidence: Evidence, centre: Array, reach: Array | float) -> tuple[slice, ...]:
    """The voxels within `reach` pixels of a centre, along each axis."""
    low, high = np.floor(centre - reach / evidence.voxel), np.ceil(centre + reach / evidence.voxel) + 1
    return tuple(slice(int(a), int(b)) for a, b in zip(*np.clip([low, high], 0, evidence.fit.shape), strict=True))


def bump(evidence: Evidence, blob: Blob, box: tuple[slice, ...]) -> Array:
    """What the fit has kept of the blob, as positive values. The air around a hot one is no part of it."""
    return np.maximum(blob.sign * (evidence.fit[box] - np.float32(blob.tissue)), 0)


def fit_ellipsoid(evidence: Evidence, blob: Blob) -> Ellipsoid:
    """Least squares for amplitude × ellipsoid + constant, blurred as the linear image is."""
    radius, volume = _RADIUS * blob.width, len(evidence.fit) > 1
    box = box_around(evidence, blob.centre, (_REACH + 2 * _SMOOTHING) * radius)
    lattice, step = np.linspace(-_REACH * radius, _REACH * radius, _POINTS, retstep=True)
    places = [lattice if volume else np.zeros(1), lattice, lattice]
    from_image, from_model = [], []
    for along, centre, voxel, part, own in zip(places, blob.centre, evidence.voxel, box, evidence.blur, strict=True):
        width, at = max(_SMOOTHING * radius / voxel, 0.5), centre + along / voxel - part.start
        inside = (at > -0.5) & (at < part.stop - part.start - 0.5)
        from_image.append(gaussian_rows(at[inside], width, part.stop - part.start))
        blur = math.sqrt((width**2 + own) * (voxel / step) ** 2 - _EDGE**2)
        from_model.append(gaussian_rows(np.flatnonzero(inside), blur, len(along)))
    sphere = Ellipsoid(radius, np.zeros(9))
    weight = separable(from_model, filled(sphere.level(places) / 2, 0.15)).ravel()
    seen = separable(from_image, bump(evidence, blob, box) + blob.sign * evidence.residual_in(box)).ravel() * weight
    seen = seen.astype(float) / (abs(seen).max() or 1.0)

    free, parameters = np.arange(9) if volume else np.array(_IN_PLANE), np.zeros(9)
    nudges = np.vstack([np.zeros(9), 0.02 * np.eye(9)[free]])
    alike = (2.5 * _SMOOTHING * radius / step) ** (2 + volume)  # Points that share their noise.
    for _ in range(_STEPS):
        shapes = filled(Ellipsoid(radius, parameters + nudges).level(places), _EDGE * step / radius)
        shapes = separable(from_model, shapes).reshape(len(nudges), -1) * weight.astype(float)
        linear = np.stack([shapes[0], weight])
        amounts = np.linalg.solve(linear @ linear.T + 1e-9 * np.eye(2), linear @ seen)
        misfit = seen - amounts @ linear
        slopes = np.vstack([(shapes[1:] - shapes[0]) * (amounts[0] / 0.02), linear])
        prior = np.r_[_PRIOR[free] ** -2, 0, 0] * alike * (misfit @ misfit) / (weight @ weight) + 1e-9
        change = np.linalg.solve(
            slopes @ slopes.T + np.diag(prior), slopes @ misfit - prior * np.r_[parameters[free], 0, 0]
        )
        parameters[free] = np.clip(parameters[free] + np.clip(change[:-2], -0.3, 0.3), -0.8, 0.8)
        if abs(change[:-2]).max() < 0.02:
            break
    # A soft edge lies inside the sharp one that it stands for. And an uncertain size errs on the large side, since the
    # height goes with its inverse cube.
    parameters[3] += (_EDGE * step / radius) ** 2 + _CAUTION / blob.significance
    return Ellipsoid(radius, parameters)
