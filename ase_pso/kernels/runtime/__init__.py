"""What all kernels rest on: compilation, the cache, SIMD vectors and the barrier."""
