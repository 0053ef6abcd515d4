"""Support for all kernels: compilation, the cache, SIMD vectors and the thread barrier."""
