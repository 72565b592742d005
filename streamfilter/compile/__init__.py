"""Every use of Numba's or LLVM's internals."""
