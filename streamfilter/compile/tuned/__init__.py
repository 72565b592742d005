"""Every use of the internals of Numba or LLVM. The plain fallback imports none of it."""
