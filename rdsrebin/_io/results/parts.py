"""The frames of a study that separate jobs have fitted, kept in its folder until all are there."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rdsrebin._io.results import names
from rdsrebin._io.results.status import essential, fingerprints
from rdsrebin._settings import Settings
from rdsrebin._version import __version__

PARTS = ".rdsrebin-parts"


@dataclass(frozen=True)
class Part:
    """Frames `number`, `number + count`, ... of a study. Taking turns evens out short and long frames."""

    settings: Settings
    number: int
    count: int

    @property
    def frames_file(self) -> Path:
        return names.folder_of(self.settings) / PARTS / f"{self.number}of{self.count}.h5"

    @property
    def notes_file(self) -> Path:
        """Written after the frames: what they were made from, with the warnings and times of the job."""
        return self.frames_file.with_suffix(".json")

    @property
    def recipe(self) -> dict[str, Any]:
        return {"version": __version__, "settings": essential(self.settings)}

    def notes(self) -> dict[str, Any] | None:
        """None unless the part is finished, with these settings and from the inputs as they are now."""
        try:
            notes = json.loads(self.notes_file.read_bytes())
            unchanged = fingerprints(Path(item["path"]) for item in notes["inputs"]) == notes["inputs"]
            return notes if unchanged and notes["recipe"] == self.recipe else None
        except (OSError, ValueError, KeyError, TypeError):
            return None
