"""Numba kernels. Only `native.call` imports them, and only to compile."""
