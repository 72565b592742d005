#!/bin/sh
# Numba reads only a cache that it could also write to, and the root file system may be read-only.
set -eu
mkdir -p "$NUMBA_CACHE_DIR"
cp -R "${COMPILED_KERNELS:-/opt/kernels}/." "$NUMBA_CACHE_DIR"
exec streamfilter "$@"
