"""Numba kernels. Only the compiler imports them, in a process of its own."""
