"""Kinds of file, apart from what they hold: HDF5, NumPy, NIfTI, Interfile and text."""
