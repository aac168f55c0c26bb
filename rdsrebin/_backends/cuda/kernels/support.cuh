// What every kernel uses. This file is put in front of the others, and they are compiled as one.
//
// A kernel's first parameter is the number of items, each of which one thread handles. Threads never wait for each
// other, share no memory of a block, and write to the same place only through atomicAdd. So any order of threads
// gives the same result, and the tests can run this very source on a CPU.

typedef long long Index;

#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define FOR_EACH(item, items) \
    for (Index item = blockIdx.x * (Index)blockDim.x + threadIdx.x; item < (items); item += (Index)gridDim.x * blockDim.x)

// NaN gives `low`.
INLINE float clip(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

// `LOG_RANGE` of array/spline_fit.py.
INLINE float bounded_exp(float value) { return expf(clip(value, -40.f, 40.f)); }

// Shows that a kernel compiles, gets its arguments, and can add doubles atomically.
KERNEL probe(Index items, double* total, float factor) {
    FOR_EACH(i, items) atomicAdd(total, (double)factor * i);
}
