"""The JSON records in sinogram.h5, with every stored key spelt out in both directions.

The keys belong to the file format: they stay when a field is renamed. A key that version 1 may lack is read with `get`.
"""

from typing import Any, TypeAlias

import numpy as np

from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._rebin.results import Deviation, FrameFit, Lesion, Resolution, Scatter, SinogramModel, Study, Trial
from rdsrebin._types import Array

Record: TypeAlias = dict[str, Any]


def grid_record(grid: SinogramGrid) -> Record:
    return {
        "angles": grid.angles,
        "bins": grid.bins,
        "radius_mm": grid.radius_mm,
        "slices": grid.slices,
        "z_range_mm": grid.z_range_mm,
    }


def grid_from(record: Record) -> SinogramGrid:
    return SinogramGrid(
        angles=record["angles"],
        bins=record["bins"],
        radius_mm=record["radius_mm"],
        slices=record["slices"],
        z_range_mm=record["z_range_mm"] and tuple(record["z_range_mm"]),
    )


def study_record(study: Study) -> Record:
    return {
        "grid": grid_record(study.grid),
        "device": study.device,
        "frames": study.frames,
        "events_read": study.events_read,
        "events_used": study.events_used,
        "dropped": study.dropped,
        "time_span_s": study.time_span_s,
        "image_units": study.image_units,
        "patient_position": study.patient_position,
        "metadata": study.metadata,
    }


def study_from(record: Record, datasets: Any) -> Study:
    """`datasets` is the open file."""
    return Study(
        grid=grid_from(record["grid"]),
        sensitivity=datasets["sensitivity"][()],
        unmeasured=datasets["unmeasured"][()],
        extrapolated=datasets["extrapolated"][()],
        device=record["device"],
        frames=record["frames"] and tuple(map(tuple, record["frames"])),
        events_read=record["events_read"],
        events_used=record["events_used"],
        dropped=record["dropped"],
        time_span_s=record["time_span_s"] and tuple(record["time_span_s"]),
        count_rate=tuple(datasets["count_rate"][()]) if "count_rate" in datasets else None,
        image_units=record["image_units"],
        patient_position=record["patient_position"],
        metadata=record["metadata"],
    )


def version_for(fit: FrameFit) -> int:
    """The oldest format that holds the fit. A reader of version 1 would resample it without its `addition`."""
    return 2 if fit.model and fit.model.addition is not None else 1


def fit_record(fit: FrameFit) -> Record:
    model, scatter = fit.model, fit.scatter
    return {
        "prompts": fit.prompts,
        "delayed": fit.delayed,
        "trues": fit.trues,
        "model": model
        and {"degree": model.degree, "boundary": model.boundary, "scale": model.scale, "ceiling": model.ceiling},
        "lam": fit.lam,
        "aspect": fit.aspect,
        "z_aspect": fit.z_aspect,
        "iterations": fit.iterations,
        "converged": fit.converged,
        "residuals": fit.residuals,
        "residual_iterations": fit.residual_iterations,
        "trials": [
            {"knots": t.knots, "lam": t.lam, "aspect": t.aspect, "z_aspect": t.z_aspect, "score": t.score}
            for t in fit.trials
        ],
        "event_weight": fit.event_weight,
        "decay_factor": fit.decay_factor,
        "details": fit.details,
        "resolution_mm": resolution_record(fit),
        "lesions": lesion_records(fit),
        "scatter": scatter and {"fraction": scatter.fraction, "scale": scatter.scale, "profiles": scatter.profiles},
    }


def resolution_record(fit: FrameFit) -> Record | None:
    found = fit.resolution
    return {"radial": found.radial, "tangential": found.tangential, "axial": found.axial} if found else None


def lesion_records(fit: FrameFit) -> list[Record]:
    return [
        {"centre_mm": list(one.centre_mm), "diameter_mm": one.diameter_mm, "significance": one.significance}
        for one in fit.lesions
    ]


def fit_arrays(fit: FrameFit, everything: bool) -> dict[str, Array]:
    """By the name of its dataset. `everything` adds those that only the report and the image writers need."""
    arrays: dict[str, Any] = {"sinogram": fit.sinogram}
    if fit.model:
        arrays |= {"coefficients": fit.model.coefficients, "guide": fit.model.guide, "addition": fit.model.addition}
    if fit.deviation:
        arrays["sinogram_sd"] = fit.deviation.sinogram
    if fit.scatter:
        arrays["scatter"] = fit.scatter.expected
    if everything:
        arrays |= {"counts": fit.counts, "expected": fit.expected, "pilot": fit.pilot, "correction": fit.correction}
        if fit.image:
            arrays |= {"image": fit.image.values, "affine": fit.image.affine}
        if fit.deviation:
            arrays |= {"image_sd": fit.deviation.image, "replicates": fit.deviation.replicates}
    return {name: values for name, values in arrays.items() if values is not None}


def fit_from(record: Record, arrays: dict[str, Any]) -> FrameFit:
    model = record["model"] and SinogramModel(
        coefficients=arrays["coefficients"],
        degree=record["model"]["degree"],
        boundary=record["model"]["boundary"],
        scale=record["model"]["scale"],
        ceiling=record["model"]["ceiling"],
        guide=arrays.get("guide"),
        addition=arrays.get("addition"),
    )
    widths, deviation = record.get("resolution_mm"), None
    if "sinogram_sd" in arrays:
        deviation = Deviation(arrays["sinogram_sd"], arrays.get("image_sd"), arrays.get("replicates"))
    if scatter := record.get("scatter"):
        scatter = Scatter(arrays.get("scatter"), scatter["fraction"], scatter["scale"], np.array(scatter["profiles"]))
    return FrameFit(
        sinogram=arrays["sinogram"],
        counts=arrays.get("counts"),
        expected=arrays.get("expected"),
        prompts=record["prompts"],
        delayed=record["delayed"],
        trues=record["trues"],
        model=model,
        lam=record["lam"],
        aspect=record["aspect"],
        z_aspect=record["z_aspect"],
        iterations=record["iterations"],
        converged=record["converged"],
        residuals=tuple(record["residuals"]),
        residual_iterations=tuple(record["residual_iterations"]),
        trials=tuple(
            Trial(knots=tuple(t["knots"]), lam=t["lam"], aspect=t["aspect"], z_aspect=t["z_aspect"], score=t["score"])
            for t in record["trials"]
        ),
        event_weight=record["event_weight"],
        pilot=arrays.get("pilot"),
        correction=arrays.get("correction"),
        image=Volume(arrays["image"], arrays["affine"]) if "image" in arrays else None,
        decay_factor=record["decay_factor"],
        details=record["details"],
        resolution=Resolution(widths["radial"], widths["tangential"], widths["axial"]) if widths else None,
        lesions=tuple(
            Lesion(tuple(one["centre_mm"]), one["diameter_mm"], one["significance"])
            for one in record.get("lesions", ())
        ),
        scatter=scatter,
        deviation=deviation,
    )
