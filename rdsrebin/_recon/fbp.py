"""Filtered back-projection."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rdsrebin._backends.array.projection import Projector
from rdsrebin._backends.backend import Backend
from rdsrebin._types import Array

WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
"""What each filter multiplies the ramp by, as a function of frequency over the cut-off."""


def filtered_back_projection(
    backend: Backend, sinograms: Array, theta: Array, size: int, window: str = "ramp", cutoff: float = 1.0
) -> Array:
    """Images (z, x, y) in events per pixel, from sinograms (z, θ, s) in events per bin; both on the device.

    Args:
        theta: the angle of each row, on the host, evenly spread over half a turn.
        size: pixels across the image, which is as wide as the sinogram.
        cutoff: the highest frequency that is kept, as a share of the bins' Nyquist frequency.
    """
    bins = sinograms.shape[-1]
    finer = -(-size // bins)
    projector = backend.tuned(Projector)(backend, theta, bins * finer, size, bins * finer / size)
    kernel = np.pi * (bins / size) ** 2 * _kernel(bins, window, cutoff)
    filtered = _convolve(backend, sinograms.reshape(-1, bins), kernel.astype(np.float32))
    return projector.adjoint(_subdivide(backend, filtered, finer).reshape(len(sinograms), len(theta), -1))


def _kernel(bins: int, window: str, cutoff: float) -> Array:
    """The filter at each lag from 0. Its window is applied on enough points that a view does not wrap into itself.

    The ramp is the transform of the band-limited kernel (Kak and Slaney, section 3.3.3). Sampling |f| instead would
    leave the image with an offset.
    """
    length = min(factor << max(1, (-(-2 * bins // factor) - 1).bit_length()) for factor in (1, 3, 5))
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    frequency = 2 * np.fft.rfftfreq(length) / cutoff
    return np.fft.irfft(np.fft.rfft(kernel).real * WINDOWS[window](frequency) * (frequency <= 1 + 1e-9))[:bins]


def _convolve(backend: Backend, views: Array, kernel: Array) -> Array:
    """As a matrix product, which is quicker than transforms up to sizes at which the back-projection dwarfs either."""
    matrix = backend.to_device(sliding_window_view(np.r_[kernel[:0:-1], kernel], len(kernel))[::-1])
    filtered = backend.xp.empty(views.shape, np.float32)

    def work(span: tuple[int, int]) -> None:
        backend.xp.matmul(views[slice(*span)], matrix, out=filtered[slice(*span)])

    backend.map(work, backend.spans(len(views)))
    return filtered


def _subdivide(backend: Backend, views: Array, parts: int) -> Array:
    """Each bin as `parts` bins, interpolated linearly, so that pixels finer than a bin do not show its steps."""
    if parts == 1:
        return views
    xp = backend.xp
    slope = xp.diff(xp.pad(views, ((0, 0), (1, 1)), mode="edge"), axis=1)
    offsets = [(part + 0.5) / parts - 0.5 for part in range(parts)]
    return xp.stack([views + at * (slope[:, 1:] if at > 0 else slope[:, :-1]) for at in offsets], axis=-1)
