"""What the user may say about how event files are read."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rdsrebin._errors import InputError

if TYPE_CHECKING:
    from rdsrebin._pet.scanners.scanner import Scanner


@dataclass(frozen=True)
class ReadOptions:
    """The reading settings. A reader takes those that concern its format."""

    columns: str | None = None
    """The user's names (`x1=ax,y1=ay`), the order of the columns (`time,x1,y1,-,x2,y2`) or of the axes (`z,x,y`)."""
    group: str | None = None
    """The HDF5 group or dataset, `.npz` array or ROOT tree that holds the events."""
    length_unit: str | None = None
    angle_unit: str | None = None
    time_unit: str | None = None
    delayed_events: tuple[Path, ...] = ()
    """Files whose events are all delayed coincidences. `open_events` sees to these."""
    trues_only: bool = False
    tof: bool = True
    """If not, a reader may save itself the work of reading it."""
    scanner: "Scanner | None" = None

    def refuse_trues_only(self, source: object) -> None:
        """For a file that cannot tell trues from other events."""
        if self.trues_only:
            raise InputError(
                f"{source} does not say which events are trues, as GATE and `simulate` do. Omit --trues-only."
            )
