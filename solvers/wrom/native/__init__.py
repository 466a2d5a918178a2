"""This package holds the compiled kernels of solvers/kernel, which `_kernel.pyi` lists."""
