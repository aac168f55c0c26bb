"""The sinogram in other programs' formats, and the image in STIR's, written a frame at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from rdsrebin._io.containers.interfile_image import write_image
from rdsrebin._io.containers.interfile_sinogram import header_text, stir_frame
from rdsrebin._io.containers.nifti import SINOGRAM_INTENT, NiftiWriter, sinogram_volume
from rdsrebin._io.results.names import EXPORT_FILES
from rdsrebin._monitor import Monitor
from rdsrebin._pet.geometry import SinogramGrid, Volume
from rdsrebin._types import Array, Frames

_Add: TypeAlias = Callable[[Array], object]


@dataclass
class SinogramExports:
    """A context in which each frame is added in turn, and which writes the `EXPORT_FILES` of `kinds` in `folder`.

    Interfile also gets the image and, since STIR's FBP2D reads only the first of several, a file for each frame.
    """

    folder: Path
    kinds: Sequence[str]
    grid: SinogramGrid
    frames: Frames | None
    patient_position: str | None = None
    image_units: str | None = None
    monitor: Monitor = field(default_factory=Monitor)

    def __enter__(self) -> Self:
        writers = {"npy": self._npy, "nifti": self._nifti, "interfile": self._interfile}
        with ExitStack() as stack:
            self._adders = [stack.enter_context(writers[kind]()) for kind in dict.fromkeys(self.kinds)]
            self._stack, self._frame = stack.pop_all(), 0
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def add(self, sinogram: Array, image: Volume | None = None) -> None:
        """The next frame, shaped like the grid, and its image."""
        for add in self._adders:
            add(sinogram)
        if "interfile" in self.kinds:
            self._interfile_frame(sinogram, image)
        self._frame += 1

    def _paths(self, kind: str) -> list[Path]:
        return [self.folder / name for name in EXPORT_FILES[kind]]

    @contextmanager
    def _npy(self) -> Iterator[_Add]:
        (path,) = self._paths("npy")
        shape = (len(self.frames), *self.grid.shape) if self.frames else self.grid.shape
        with path.open("wb") as file:
            description = {"descr": "<f4", "fortran_order": False, "shape": tuple(map(int, shape))}
            np.lib.format.write_array_header_1_0(file, description)
            yield lambda sinogram: file.write(np.ascontiguousarray(sinogram, "<f4").data)

    @contextmanager
    def _nifti(self) -> Iterator[_Add]:
        (path,) = self._paths("nifti")
        count = len(self.frames) if self.frames else None
        with NiftiWriter(path, count, "events per bin over (s mm, theta deg, z mm)", SINOGRAM_INTENT) as writer:
            yield lambda sinogram: writer.add(sinogram_volume(sinogram, self.grid))

    @contextmanager
    def _interfile(self) -> Iterator[_Add]:
        header, data = self._paths("interfile")
        if self.grid.angles % 2:
            self.monitor.warn(
                f"{header.name} has an odd number of angles ({self.grid.angles}), which the default back projector of "
                "STIR's FBP2D gets wrong. Choose an even --angles."
            )
        header.write_text(header_text(data.name, self.grid, self.frames, self.patient_position), "ascii")
        with data.open("wb") as file:
            yield lambda sinogram: file.write(stir_frame(sinogram, self.grid).data)

    def _interfile_frame(self, sinogram: Array, image: Volume | None) -> None:
        mark, frame = (f"_f{self._frame + 1}", (self.frames[self._frame],)) if self.frames else ("", None)
        if frame:
            header, data = (self.folder / f"sinogram{mark}.{ending}" for ending in ("hs", "s"))
            header.write_text(header_text(data.name, self.grid, frame, self.patient_position), "ascii")
            data.write_bytes(stir_frame(sinogram, self.grid).data)
        if image:
            header, data = (self.folder / f"image{mark}.{ending}" for ending in ("hv", "v"))
            write_image(header, data, image, self.image_units or "", frame, self.patient_position)
