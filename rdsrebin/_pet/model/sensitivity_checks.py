"""What a sample of the events says about the sensitivity map: whether it fits them, and whether they are discrete."""

from dataclasses import replace
from functools import reduce

import numpy as np

from rdsrebin._backends.array.events import lines
from rdsrebin._backends.backend import Backend
from rdsrebin._density.splines import interpolation
from rdsrebin._events import Chunk, length_of
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model.sensitivity import regridded
from rdsrebin._pet.scanners.sensitivity import SensitivityMap, spans
from rdsrebin._types import Array

_SAMPLE = 16384
_LEAST_SAMPLE = 10
_ON_CENTRE = 0.02
"""In bins: what rounding in a text file may add."""
_SIGMAS = 6
_EDGE_SIGMAS = 4.5
_EDGE_CONTRAST = 0.15
_FLOOR = 0.05
"""The least that a wrong map is taken to predict, relative to its surroundings."""
_PLAIN_LOSS = 0.05
"""In the log of the chance, for each event. It takes events in the map's gaps."""
_DEEPEST = 0.3
_MOMENTS, _HARMONICS = 4, 8
_LEAST_EXCESS = 80
"""Of a χ² with 18 degrees of freedom over its mean. By chance it varies by 6."""


def sample_lines(chunk: Chunk, radius_mm: float) -> tuple[Array, Array]:
    """θ and s of some of a chunk's prompts in the field of view."""
    step = max(length_of(chunk) // _SAMPLE, 1)
    thinned = {name: values[::step] for name, values in chunk.items()}
    with np.errstate(invalid="ignore", over="ignore"):
        theta, s, _ = lines(np, thinned)
        kept = (abs(s) < radius_mm) & ~thinned.get("delayed", np.False_)
    return theta[kept], s[kept]


def with_lattice(
    backend: Backend, source: SensitivityMap, grid: SinogramGrid, theta: Array, s: Array
) -> SensitivityMap:
    """The map as point masses if the events sit on the centres of its bins, or of the grid's; else as it is."""
    own = _grid_of(source.values, source.radius_mm or grid.radius_mm)
    if source.on_bin_centres or _on_centres(own, theta, s):
        return replace(source, on_bin_centres=True)
    if _on_centres(grid, theta, s):
        extent = replace(own, z_range_mm=source.z_range_mm)
        target = grid if source.values.ndim == 3 else grid.resized(grid.shape[-2:])
        values = backend.to_host(regridded(backend, source.values, extent, target))
        return SensitivityMap(values, grid.radius_mm, grid.z_range_mm, on_bin_centres=True)
    return source


def repeats_lines(theta: Array, s: Array) -> bool:
    """Whether the events keep falling on the very same lines, as those of discrete crystals do."""
    distinct = np.count_nonzero(
        np.diff(np.sort(np.stack([theta, s], axis=1).astype(np.float32).view(np.int64).ravel()))
    )
    return bool(100 < distinct < 0.97 * len(s))


def _on_centres(grid: SinogramGrid, theta: Array, s: Array) -> bool:
    off = np.maximum(*(abs(position - np.rint(position)) for position in _positions(grid, theta, s)))
    return min(grid.shape) > 1 and len(s) >= _LEAST_SAMPLE and bool((off < _ON_CENTRE).mean() > 0.99)


def _grid_of(values: Array, radius_mm: float) -> SinogramGrid:
    return SinogramGrid(values.shape[-2], values.shape[-1], radius_mm)


def _positions(grid: SinogramGrid, theta: Array, s: Array) -> tuple[Array, Array]:
    return theta * (grid.angles / np.pi), s / grid.bin_width_mm + (grid.bins - 1) / 2


def _bins_of(grid: SinogramGrid, theta: Array, s: Array) -> tuple[Array, Array, Array]:
    """Each event's row and column, and (2, n) how far it lies from that centre, in bins."""
    u, v = _positions(grid, theta, s)
    u, v = np.where(np.rint(u) == grid.angles, (u - grid.angles, grid.bins - 1 - v), (u, v))
    row, column = np.rint(u).astype(int), np.clip(np.rint(v), 0, grid.bins - 1).astype(int)
    return row, column, np.stack([u - row, v - column])


def _flattened(source: SensitivityMap) -> Array:
    values = np.asarray(source.values, np.float32)
    return values.mean(axis=0) if values.ndim == 3 else values


def _significance(samples: Array) -> float:
    """Their mean, in standard errors."""
    return float(samples.mean() / (samples.std() + 1e-3) * np.sqrt(len(samples))) if len(samples) > 30 else 0.0


def with_centred_edges(
    source: SensitivityMap, grid: SinogramGrid, theta: Array, s: Array, monitor: Monitor
) -> SensitivityMap:
    """The map with its edge bins `centred`, if their events lean towards the side that is more sensitive.

    The edge of a gap cuts through bins, and the map only holds their means. A fit that saw the empty part of such a
    bin would take it for a lack of activity, and carry that into the gap. At the centre, only the mean matters.
    """
    values = _flattened(source)
    if min(values.shape) < 3 or values.min() == values.max():
        return source
    around = np.pad(np.concatenate([values[-1:, ::-1], values, values[:1, ::-1]]), ((0, 0), (1, 1)), "edge")
    sides = around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2]
    high, low = reduce(np.maximum, sides), reduce(np.minimum, sides, values)
    edge = (low < (1 - _EDGE_CONTRAST) * high) & (values < 0.97 * high)

    own = _grid_of(values, source.radius_mm or grid.radius_mm)
    row, column, offsets = _bins_of(own, theta, s)
    hit = edge[row, column] & (values[row, column] > 0)
    after, before, right, left = (side[row[hit], column[hit]] / high[row[hit], column[hit]] for side in sides)
    if _significance(offsets[0, hit] * (after - before) + offsets[1, hit] * (right - left)) < _EDGE_SIGMAS:
        return source
    if spans(source, grid) and 2 * own.angles >= grid.angles and 2 * own.bins >= grid.bins:
        return replace(source, centred=edge)
    monitor.warn(
        "The sensitivity varies within the bins of its map, which can darken the gaps in the sinogram. Give a map "
        "with the sinogram's extent and at least half as many angles and bins."
    )
    return source


def warn_if_map_disagrees(backend: Backend, source: SensitivityMap, theta: Array, s: Array, monitor: Monitor) -> None:
    """Warn if the events contradict the map, but not the same map turned, mirrored or inverted.

    Either its fine pattern is missing from them, or they are the projections of no activity once it is divided out.
    Only a rival that cures the fault raises the alarm, since attenuation and randoms spoil every map alike.
    """
    values = _flattened(source)
    if source.from_scanner or min(values.shape) < 8 or len(s) < 100:
        return
    radius_mm = source.radius_mm or float(abs(s).max())
    bins = {array.shape: _bins_of(_grid_of(array, radius_mm), theta, s)[:2] for array in (values, values.T)}
    pattern = _fine_pattern(backend, values)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-30)
    maps = {"": (values, pattern)} | {
        remedy: (rival, fine)
        for (remedy, rival), fine in zip(_turned(values).items(), _turned(pattern).values(), strict=True)
    }
    maps["inverted. Use the other --sensitivity-kind (efficiency or correction)"] = (
        inverse,
        _fine_pattern(backend, inverse),
    )
    # For each event, the log of how much likelier the fine pattern makes it.
    logs = {name: np.log(np.maximum(fine[bins[fine.shape]], _FLOOR)) for name, (_, fine) in maps.items()}
    remedy = max(logs, key=lambda name: logs[name].mean())
    # The activity may have a fine pattern too, so for a faint one the events of a bin are a single witness.
    crowding = float((np.bincount(np.ravel_multi_index(bins[values.shape], values.shape)) ** 2).sum()) / len(s)
    needed = _SIGMAS if logs[""].mean() < -_PLAIN_LOSS else _SIGMAS * np.sqrt(crowding)
    if min(-_significance(logs[""]), _significance(logs[remedy])) < needed:
        weights = {
            name: _unweighting(rival[bins[rival.shape]], fine[bins[fine.shape]])
            for name, (rival, fine) in maps.items()
            if not name.startswith("transposed") and _significance(logs[name] - logs[""]) > -_SIGMAS / 2
        }
        remedy = _most_consistent(weights, theta, s)
    if remedy:
        monitor.warn(f"The events disagree with the sensitivity map, which seems to be {remedy}.")


def _turned(values: Array) -> dict[str, Array]:
    """What a map would be if it had each common fault."""
    mirrored = values[:, ::-1]
    backwards = np.concatenate([mirrored[:1], values[:0:-1]])
    quarter = np.concatenate([values, mirrored])[(len(values) + 1) // 2 :][: len(values)]
    return {
        "transposed. Save it with θ along the rows and s along the columns": values.T,
        "mirrored in s. Reverse its columns": mirrored,
        "mirrored in θ, as when x is reversed. Check the direction of its angles": backwards,
        "mirrored in θ and s, as when y is reversed. Check the direction of its angles": backwards[:, ::-1],
        "upside down. Reverse its rows": values[::-1],
        "turned by 90°. Its first row must be θ = 0, the lines of constant x": quarter,
        "turned by −90°. Its first row must be θ = 0, the lines of constant x": quarter[:, ::-1],
    }


def _unweighting(chance: Array, fine: Array) -> Array:
    """1 / chance for each event, but bounded where the chance is far below that of its surroundings."""
    return np.divide(
        np.minimum(fine / _DEEPEST, 1), chance, out=np.zeros_like(chance), where=chance > 1e-20 * chance.max()
    )


def _most_consistent(weights: dict[str, Array], theta: Array, s: Array) -> str:
    """The name of the (events,) weights that make projections of the events, if those named "" clearly do not.

    The n-th moment in s of any projections is a sum of e^{ikθ} with |k| ≤ n (Helgason and Ludwig). So the sum of
    w Pₙ(s) e^{ikθ} over the events vanishes for k > n, and the size of those sums against their covariance is a χ².
    """
    x = np.clip(s / max(float(np.quantile(abs(s), 0.99)), 1e-6), -1.5, 1.5)
    # Attenuation in an oval body varies as 2θ, so that harmonic is left out.
    n, k = np.array([(n, k) for n in range(_MOMENTS) for k in range(n + 2, _HARMONICS, 2) if k > 2]).T
    turns = (np.arange(_HARMONICS)[:, None] * theta).astype(np.float32)
    moments = np.polynomial.legendre.legvander(x, _MOMENTS - 1).T[n]
    terms = np.concatenate([moments * np.cos(turns)[k], moments * np.sin(turns)[k]])
    shares = {name: weight / weight.sum(dtype=float) for name, weight in weights.items() if weight.any()}
    if "" not in shares:
        return ""
    covariance = (terms * shares[""] ** 2) @ terms.T
    precision = np.linalg.inv(covariance + 1e-3 * covariance.diagonal().mean() * np.eye(len(terms)))
    sums = {name: terms @ share for name, share in shares.items()}
    excess = {name: float(total @ precision @ total) - len(terms) for name, total in sums.items()}
    best = min(excess, key=excess.__getitem__)
    return best if excess[""] > _LEAST_EXCESS and excess[best] < excess[""] / 5 else ""


def _fine_pattern(backend: Backend, values: Array) -> Array:
    """The map over its local mean, which leaves what the activity is unlikely to share."""
    mesh = _grid_of(values, 1.0).mesh()
    coarse = mesh.resized([min(size // 4, 24) for size in mesh.shape])
    spread = interpolation(backend, coarse, mesh)
    local = backend.to_host(spread(spread.transposed()(backend.to_device(values)))) * (coarse.size / mesh.size)
    return values / np.maximum(local, 1e-30)
