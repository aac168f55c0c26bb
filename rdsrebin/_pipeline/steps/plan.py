"""From the settings and a look at the first events: the spline to fit, and the mesh to count on."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from rdsrebin._backends.backend import Backend
from rdsrebin._density.estimate import Solver
from rdsrebin._density.observed import FOLDS
from rdsrebin._density.search import Request
from rdsrebin._density.splines import LEAST_QUADRATURE, Spline
from rdsrebin._errors import InputError
from rdsrebin._io.memory import require_memory
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid
from rdsrebin._pet.model import sensitivity_checks
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._pet.scanners.sensitivity import SensitivityMap, is_lattice
from rdsrebin._rebin.acquisition import Sampling
from rdsrebin._settings import Settings
from rdsrebin._settings.schema import SPLINE_METHODS
from rdsrebin._wording import dimensions

_MOST_BINS_TO_SPLIT = 1 << 20
"""Up to this size the search may use two knots for each bin along s, which pays on dense data."""
_MOST_BINS_TO_SPLIT_TWICE = 1 << 15
"""And up to this size, along θ as well."""
_BYTES_FOR_EACH_NODE = 200


@dataclass(frozen=True)
class Plan:
    inputs: Inputs
    """With the sensitivity as point masses if the events turned out to lie on a lattice."""
    sampling: Sampling
    request: Request
    solver: Solver


def make_plan(backend: Backend, settings: Settings, inputs: Inputs, monitor: Monitor) -> Plan:
    inputs, discrete = _examined(backend, inputs, monitor)
    if settings.method not in SPLINE_METHODS:  # the baselines count in the bins, as a fixed fit of degree 0 does
        settings = replace(settings, knots=None, degree=0, quadrature=1, lam=1.0, aspect=1.0, z_aspect=1.0)
    request = _request(settings, inputs.grid, may_split=not (discrete or inputs.frames))
    nodes = request.spline.nodes
    require_memory(
        nodes.size * _BYTES_FOR_EACH_NODE,
        f"A fit on {dimensions(nodes.shape)} nodes",
        "Use fewer --knots, or a lower --quadrature or --degree.",
    )
    holds_out = not request.is_fixed or settings.method == "guided" or settings.recon == "em-tv"
    sampling = Sampling(
        nodes,
        folds=FOLDS if holds_out else 1,
        seed=settings.seed,
        # A lattice's lines are shared between nodes, since on an edge rounding would part them from their events.
        nearest=settings.degree == 0 and not discrete,
        max_ring_difference=settings.max_ring_difference,
        use_delayeds=settings.randoms in (None, "delayed"),
    )
    return Plan(inputs, sampling, request, Solver(settings.solver, settings.tolerance, settings.max_iterations))


def _examined(backend: Backend, inputs: Inputs, monitor: Monitor) -> tuple[Inputs, bool]:
    """The inputs after holding a map against the first events, and whether the events are discrete."""
    source = inputs.sensitivity
    if not isinstance(source, SensitivityMap) or (chunk := next(inputs.source.chunks(Counter()), None)) is None:
        return inputs, True
    theta, s = sensitivity_checks.sample_lines(chunk, inputs.grid.radius_mm)
    sensitivity_checks.warn_if_map_disagrees(backend, source, theta, s, monitor)
    source = sensitivity_checks.with_lattice(backend, source, inputs.grid, theta, s)
    if is_lattice(source):
        monitor.notice("The events lie on the centres of bins, so the sensitivity is taken to act there alone.")
        return replace(inputs, sensitivity=source), True
    if repeats := sensitivity_checks.repeats_lines(theta, s):
        monitor.warn(
            "The events fall on a lattice of lines that the sensitivity does not describe, so its pattern may show "
            "in the sinogram. Name the crystals with --scanner, or use fewer --knots."
        )
    return replace(
        inputs, sensitivity=sensitivity_checks.with_centred_edges(source, inputs.grid, theta, s, monitor)
    ), repeats


def _request(settings: Settings, grid: SinogramGrid, may_split: bool) -> Request:
    volume = grid.slices > 1
    scales = (settings.z_aspect, settings.aspect, 1.0) if volume else (settings.aspect, 1.0)
    shape = grid.shape
    if settings.knots:
        if len(settings.knots) > len(shape):
            raise InputError("--knots has three axes, but there is one slice. Give θ x s, or add --slices.")
        shape = (*shape[: len(shape) - len(settings.knots)], *settings.knots)
        if volume and shape[0] < 2:
            raise InputError("--knots needs at least two knots along z. For one plane, use --slices 1.")
    # λ and the aspects are in knot units, so giving any of them holds the knots to the bins.
    given = settings.knots or settings.lam is not None or any(scale is not None for scale in scales[:-1])
    choose_knots = not (given or settings.degree == 0)
    quadrature = settings.quadrature or LEAST_QUADRATURE[settings.degree]
    if choose_knots and may_split and quadrature == 1 and math.prod(shape) <= _MOST_BINS_TO_SPLIT:
        both = math.prod(shape) <= _MOST_BINS_TO_SPLIT_TWICE and not volume and settings.method == "rds"
        shape = (*shape[:-2], shape[-2] * (2 if both else 1), 2 * shape[-1])
    spline = Spline(grid.mesh(settings.boundary).resized(shape), settings.degree, quadrature)
    return Request(spline, settings.lam, scales, settings.schatten, choose_knots, is_sinogram=True)
