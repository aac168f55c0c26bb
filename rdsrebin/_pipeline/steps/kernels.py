"""The kernels that a fit will need, so that a first run compiles them on all cores while it reads the events."""

from rdsrebin._backends.cpu import native
from rdsrebin._pet.model.inputs import Inputs
from rdsrebin._settings import Settings
from rdsrebin._settings.rules import models_oblique_lors
from rdsrebin._settings.schema import SPLINE_METHODS


def expect_kernels(settings: Settings, inputs: Inputs) -> None:
    """A kernel that is not foreseen here is compiled when it is first called."""

    def rehearse() -> None:
        from rdsrebin._backends.cpu import rehearsals

        rehearsals.counting()  # It takes the longest, so it goes first.
        if inputs.scanner and inputs.grid.slices > 1 and models_oblique_lors(settings):
            rehearsals.oblique()
        if settings.method in SPLINE_METHODS:
            if settings.solver == "admm" and settings.degree < 2 and settings.quadrature in (None, 1):
                rehearsals.admm(len(inputs.grid.shape))
            if settings.lam is None or settings.aspect is None:
                rehearsals.search()
        if settings.recon or settings.method == "guided":
            rehearsals.projector(forward=settings.recon != "fbp" or settings.method == "guided")

    if settings.device != "gpu":
        native.expect(rehearse)
