"""Some events with both ends, taken evenly from a whole acquisition, and what they tell without a fit."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rdsrebin._backends.array.events import lines, located
from rdsrebin._events import FWHM_PER_SIGMA, MM_PER_PS, Chunk, Events, length_of
from rdsrebin._pet.events.stream import Batch
from rdsrebin._pet.model.bore import ring_heights
from rdsrebin._types import Array

_MOST_EVENTS = 1 << 17
_STRAY_SHARE = 2e-4
"""The share of the trues that may lie on LORs beyond the activity's radius."""
_SIGN_SIGMAS = 7
"""Pairs of events share their members, so this is about 5 standard deviations of the test itself."""


@dataclass(frozen=True)
class Sample:
    """Finite LORs in the field of view. `model/bore.py` defines l and the slope."""

    columns: Chunk

    @classmethod
    def of(cls, chunk: Chunk, radius_mm: float, max_ring_difference: int | None) -> "Sample":
        chunk = {"z1": np.zeros_like(chunk["x1"]), "z2": np.zeros_like(chunk["x1"])} | chunk
        with np.errstate(invalid="ignore", over="ignore"):
            theta, s, z = lines(np, chunk)
            kept = (abs(s) < radius_mm) & np.isfinite(z) & ((chunk["x1"] != chunk["x2"]) | (chunk["y1"] != chunk["y2"]))
            if "weight" in chunk:
                kept &= np.isfinite(chunk["weight"]) & (chunk["weight"] > 0)
        if max_ring_difference is not None:
            kept &= chunk["ring_difference"] <= max_ring_difference
        return cls({name: values[kept] for name, values in (chunk | {"theta": theta, "s": s}).items()})

    def __len__(self) -> int:
        return length_of(self.columns)

    @cached_property
    def ends(self) -> Array:
        """(2, 3, events) in mm."""
        return np.array([[self.columns[axis + end] for axis in "xyz"] for end in "12"], np.float64)

    @cached_property
    def prompt(self) -> Array:
        return ~self.columns.get("delayed", np.zeros(len(self), bool))

    @cached_property
    def slopes(self) -> Array:
        """Without their signs."""
        step = self.ends[1] - self.ends[0]
        return abs(step[2]) / np.hypot(step[0], step[1])

    @property
    def is_oblique(self) -> bool:
        return bool((abs(self.ends[0, 2] - self.ends[1, 2]) > 0.01).any())

    @cached_property
    def keeps_to_rings(self) -> bool:
        """Whether the ends lie at the middles of crystals."""
        return ring_heights(self.ends[:, 2].ravel()) is not None

    @cached_property
    def tof_mm(self) -> Array:
        """Of the prompts that have one."""
        tof = self.columns["tof"][self.prompt] * MM_PER_PS if "tof" in self.columns else np.empty(0)
        return tof[np.isfinite(tof)]

    def reach_mm(self, share: float = _STRAY_SHARE) -> float:
        """The |s| beyond which lie this share of the trues, or as many as the noise of the randoms could hide."""
        order = np.argsort(-abs(self.columns["s"]))
        weight, prompt = self.columns.get("weight", np.ones(len(self)))[order].astype(float), self.prompt[order]
        beyond, noise = np.cumsum(np.where(prompt, weight, -weight)), 2 * np.sqrt(2 * np.cumsum(~prompt * weight**2))
        outside = np.flatnonzero(beyond <= share * beyond[-1] + noise)
        last = outside[-1] if len(outside) and outside[-1] < len(self) - 1 else 0
        return float(abs(self.columns["s"][order[last]]))

    def ssrb_blur_mm(self) -> float:
        """The FWHM along z that SSRB adds in the outer part of the activity, since l is spread as s is."""
        return FWHM_PER_SIGMA * float(np.sqrt(np.mean(self.slopes**2))) * self.reach_mm(0.1) / math.sqrt(2)

    def tof_misfit(self, sigma_mm: float, radius_mm: float) -> str | None:
        """What is plainly wrong with the scale of TOF, if anything. Along its LOR an emission is spread as s is."""
        low, high = np.quantile(abs(self.tof_mm), (0.25, 0.95))
        usual = max(0.32 * sigma_mm, float(np.quantile(abs(self.columns["s"]), 0.25)))
        if high < usual:
            return "vary far less than the body and the resolution imply"
        return "put most emissions far outside the field of view" if low > 3 * (radius_mm + sigma_mm) else None

    @cached_property
    def tof_step_mm(self) -> float:
        """The width of the bins in which TOF was recorded; 0 if it takes any value."""
        values = np.unique(self.tof_mm.round(2))
        return float(np.median(np.diff(values))) if 1 < len(values) < min(len(self.tof_mm) / 20, 1000) else 0.0

    def tof_seems_reversed(self, sigma_mm: float) -> bool:
        """Whether events from different directions meet more often with the opposite sign of TOF than with their own.

        With the right sign all directions show the same image. With the wrong one each shows another mirror image.
        """
        usable = self.prompt & np.isfinite(self.columns["tof"])
        (start, end), tof = self.ends[..., usable], self.columns["tof"][usable] * MM_PER_PS
        if len(tof) < 100:
            return False
        shift, voxel = (end - start) * (tof / np.linalg.norm(end - start, axis=0)), max(sigma_mm, self.reach_mm() / 16)

        def neighbours(sign: int) -> Array:
            cells = np.clip(np.floor(((start + end) / 2 + sign * shift) / voxel), -999, 999).astype(np.int64)
            _, cell, count = np.unique((1 << 22, 1 << 11, 1) @ cells, return_inverse=True, return_counts=True)
            return count[cell]

        gain = neighbours(-1) - neighbours(1)
        return bool(gain.mean() > _SIGN_SIGMAS * gain.std() / math.sqrt(len(gain)))


class Sampler:
    """Keeps every so many events of the batches that any thread shows it, in bounded memory."""

    def __init__(self, crystals: Array | None) -> None:
        self._crystals, self._lock = crystals, threading.Lock()
        self._parts: dict[int, Chunk] = {}
        self._stride = 1

    def __call__(self, batch: Batch) -> Events:
        """Take a batch's share, and hand its events on."""
        with self._lock:
            first, stride = -batch.number % self._stride, self._stride
            part = {name: values[first::stride].copy() for name, values in batch.events.columns().items()}
            self._parts[batch.number] = part | {"number": batch.number + first + stride * np.arange(length_of(part))}
            while sum(map(length_of, self._parts.values())) > _MOST_EVENTS:
                self._stride *= 2
                for number, old in self._parts.items():
                    kept = old["number"] % self._stride == 0
                    self._parts[number] = {name: values[kept] for name, values in old.items()}
        return batch.events

    def chunk(self) -> Chunk:
        """What was kept, in the order of the acquisition and with endpoints."""
        parts = [self._parts[number] for number in sorted(self._parts)]
        chunk = {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "time"}
        return located(np, self._crystals, chunk) if "first" in chunk else chunk
