"""PET: sinogram geometry, scanners, sensitivity, corrections and simulation. Opens no files."""
