"""The compiled kernels of solvers/kernel. `_kernel.pyi` lists them."""
