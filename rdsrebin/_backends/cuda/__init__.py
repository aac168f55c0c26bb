"""The hot operations as CUDA kernels, which CuPy compiles and launches."""
