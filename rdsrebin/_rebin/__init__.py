"""From an acquisition to the sinogram of each frame."""
