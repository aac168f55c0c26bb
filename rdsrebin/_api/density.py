"""`Density`: a fitted density, to evaluate, sample and store."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdsrebin._api.domain import Domain, per_axis, real_array
from rdsrebin._backends.backend import Backend
from rdsrebin._density.normalised import LogSpline
from rdsrebin._density.splines import on_grid
from rdsrebin._errors import InputError
from rdsrebin._io import versions
from rdsrebin._io.files import read_head, reading, replacing
from rdsrebin._settings.values import integer, parsed
from rdsrebin._types import Array
from rdsrebin._wording import dimensions

_BELOW_ONE = 1 - 1e-12
"""The upper bound belongs to the last cell."""


class Density:
    """A density that integrates to 1 over its bounds. `fit_density`, `Deposit.fit` and `Density.load` make one.

    Beyond the bounds it repeats along periodic axes, and is zero along the others.

    Attributes:
        lam: The λ of the fit.
        aspect: The scale of each axis but the last, whose scale is 1.
        iterations: How many the solver took.
        converged: Whether it reached its tolerance.
        search: A record for each setting that was tried, in order: `knots`, `lam`, `aspect`, and the held-out
            `score`, which is lower the better. `lam` and `aspect` are in units of that record's knots.
    """

    __module__ = "rdsrebin"

    def __init__(
        self,
        _domain: Domain,
        _spline: LogSpline,
        *,
        lam: float,
        aspect: Sequence[float],
        iterations: int,
        converged: bool,
        search: Array,
    ) -> None:
        self._domain, self._spline = _domain, _spline
        self._log_volume = float(np.log(_domain.width).sum())
        self.lam, self.aspect = float(lam), tuple(map(float, aspect))
        self.iterations, self.converged, self.search = int(iterations), bool(converged), search

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return self._domain.bounds

    @property
    def boundary(self) -> tuple[str, ...]:
        return self._domain.boundary

    @property
    def knots(self) -> tuple[int, ...]:
        """How many there are along each axis. They sit at the centres of equal cells."""
        return self._spline.knots.shape

    @property
    def degree(self) -> int:
        return self._spline.degree

    @property
    def coefficients(self) -> Array:
        """Those of `logpdf` in the B-spline basis, shaped like `knots`."""
        return self._spline.coefficients - self._log_volume

    def __repr__(self) -> str:
        return f"<rdsrebin.Density: {dimensions(self.knots)} knots of degree {self.degree}, λ {self.lam:.3g}>"

    def logpdf(self, points: Any) -> Array:
        """The log of the density at (..., d) points, shaped (...). NaN gives NaN."""
        array = self._domain.points(points)
        flat = array.reshape(-1, self._domain.ndim)
        unit, inside = self._domain.to_unit(flat)
        beyond = np.where(np.isnan(flat).any(axis=1), np.nan, -np.inf)
        logs = self._spline(np.minimum(unit, _BELOW_ONE)) - self._log_volume
        return np.where(inside, logs, beyond).reshape(array.shape[:-1])

    def pdf(self, points: Any) -> Array:
        """The density at (..., d) points, shaped (...)."""
        return np.exp(self.logpdf(points))

    def on_grid(self, *axes: Any) -> Array:
        """The density on a grid, far faster than `pdf` and to single precision.

        Give for each axis its coordinates, or a number of equal cells whose centres to take. With none, the knots.
        """
        domain, spline = self._domain, self._spline
        if axes and len(axes) != domain.ndim:
            raise InputError(f"on_grid was given {len(axes)} axes, but the density has {domain.ndim}.")
        positions, inside = [], []
        for k, axis in enumerate(axes or self.knots):
            if np.ndim(axis) == 0:
                (count,) = per_axis("The number of cells", integer(1, 10**8), axis, 1)
                axis = domain.low[k] + domain.width[k] * (np.arange(count) + 0.5) / count
            coordinates = real_array("An axis", axis)
            if coordinates.ndim != 1 or not len(coordinates):
                raise InputError(f"Axis {k} has the shape {coordinates.shape}. Give a list of coordinates, not a mesh.")
            unit, within = domain.along(k, coordinates)
            positions.append(np.minimum(unit, _BELOW_ONE))
            inside.append(within)
        logs = on_grid(Backend(), spline.coefficients.astype(np.float32), spline.knots, spline.degree, positions)
        values = np.exp(logs.astype(float) - self._log_volume)
        if all(within.all() for within in inside):
            return values
        return values * math.prod(np.meshgrid(*inside, indexing="ij", sparse=True))

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Array:
        """`count` × d independent draws."""
        unit = self._spline.sample(parsed("count", integer(0, 10**10), count), np.random.default_rng(seed))
        return self._domain.low + self._domain.width * unit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it under exactly this name, as a NumPy .npz archive without pickles."""
        fields: dict[str, Any] = {**versions.stamp(versions.DENSITY), "coefficients": self.coefficients}
        for name in ("bounds", "boundary", "degree", "lam", "aspect", "iterations", "converged", "search"):
            fields[name] = getattr(self, name)
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            np.savez(file, **fields)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Density":
        """Read what `save` wrote."""
        path = Path(path)
        foreign = InputError(f"{path} is not a stored density. Give a file that Density.save wrote.")
        if not read_head(path).startswith(b"PK"):
            raise foreign
        with reading(path, "a stored density"), path.open("rb") as stream, np.load(stream) as file:
            if str(file.get("format")) != versions.DENSITY:
                raise foreign
            versions.require_readable(path, versions.DENSITY, int(file["format_version"]))
            domain = Domain.of(file["bounds"], file["boundary"].tolist())
            coefficients = file["coefficients"] + np.log(domain.width).sum()
            spline = LogSpline(domain.mesh(coefficients.shape), int(file["degree"]), coefficients)
            return cls(
                domain, spline, **{name: file[name] for name in ("lam", "aspect", "iterations", "converged", "search")}
            )
