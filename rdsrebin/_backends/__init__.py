"""The hot operations, once as array code and again as fused kernels."""
