"""`rdsrebin sensitivity`."""

from typing import Annotated, Any

import typer

from rdsrebin._cli.console import console
from rdsrebin._cli.flags import option, parsed
from rdsrebin._cli.inspect import READING
from rdsrebin._cli.options import Given, with_settings
from rdsrebin._errors import InputError
from rdsrebin._settings import make_settings, values

_RADIUS = values.number(1e-3, 1e6)


@with_settings(*READING, "radius", "angles", "bins", "slices", "z_range", "max_ring_difference", "quiet")
def command(
    given: Given,
    normalisation: Annotated[
        str | None,
        option("FILE", "A Siemens norm.n.hdr or a PETSIRD file.", "--normalisation", "--normalization"),
    ] = None,
    reference: Annotated[list[str] | None, option("FILE", "Events from a known source (repeatable).")] = None,
    source: Annotated[
        str | None, option("SHAPE", "That source: cylinder:RADIUS, annulus:INNER:OUTER (mm), or a NIfTI slice.")
    ] = None,
    source_centre: Annotated[tuple[str, str] | None, option("X Y", "Where its centre is, in mm. Default: 0 0.")] = None,
    source_mu: Annotated[str | None, option("1/CM", "Its own attenuation; 0.096 for water. Default: none.")] = None,
    out: Annotated[
        str, option("FILE", "The map: .h5, .npz, .nii.gz, or .npy, which loses the radius.", "--out", "-o")
    ] = "sensitivity.h5",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the map and its picture.")] = False,
) -> None:
    """Write the sensitivity map of a --scanner, a --normalisation or a --reference scan, and a picture beside it."""
    if not (reference or normalisation or given.get("scanner")):
        raise InputError("Nothing to make a map from. Give --scanner, --normalisation, or --reference with --source.")
    if normalisation and (reference or given.get("scanner")):
        raise InputError("--normalisation describes the whole scanner. Leave out --scanner and --reference.")
    if bool(reference) != bool(source) or (not source and (source_centre or source_mu)):
        raise InputError("A reference scan needs both --reference FILE and --source, such as --source cylinder:100.")
    own = {
        "events": parsed("--reference", reference or [], values.paths),
        "sensitivity": parsed("--normalisation", normalisation, values.path),
        "out": parsed("--out", out, values.path),
    }
    settings = make_settings(given | own | {"overwrite": overwrite})
    shape = parsed("--source", source, _shape)
    x, y = (parsed("--source-centre", text, values.number(-1e6, 1e6)) for text in source_centre or (0, 0))
    mu = parsed("--source-mu", source_mu or 0, values.number(0, 10))
    with console(settings.quiet) as monitor:
        from rdsrebin._pipeline.sensitivity import KnownSource, write_map

        write_map(settings, KnownSource(shape, (x, y), mu / 10) if shape else None, monitor)


def _shape(text: str) -> Any:
    """The inner and outer radius, or a file."""
    name, *sizes = text.lower().split(":")
    if name not in ("cylinder", "annulus"):
        return values.path(text)
    radii = (0.0,) * (name == "cylinder") + tuple(map(_RADIUS, sizes))
    if len(radii) != 2 or radii[0] >= radii[1]:
        raise ValueError(f"must be cylinder:RADIUS or annulus:INNER:OUTER, in mm, not {values.shown(text)}")
    return radii
