"""Fused Numba versions of the operations in `array/`, under the same module and member names."""
