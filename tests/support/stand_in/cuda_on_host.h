// The little of CUDA that the kernels use, for a C++ compiler. A kernel that needs more does not compile.
#include <math.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline

static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;

static inline void atomicAdd(double* address, double value) { *address += value; }

namespace host {

// A type as NumPy writes it, with a star for a pointer.
template <class T>
void append_code(char*& end) {
    using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
    char kind = std::is_same_v<Item, bool> ? 'b' : std::is_floating_point_v<Item> ? 'f' : std::is_signed_v<Item> ? 'i' : 'u';
    if (std::is_pointer_v<T>) *end++ = '*';
    *end++ = kind, *end++ = '0' + sizeof(Item), *end++ = ' ';
}

template <class... Parameters>
const char* describe(void (*)(Parameters...)) {
    static char codes[4 * sizeof...(Parameters) + 1];
    char* end = codes;
    (append_code<Parameters>(end), ...);
    return codes;
}

template <class... Parameters, size_t... K>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<K...>) {
    kernel(*static_cast<Parameters*>(arguments[K])...);
}

// Arguments come as they do to cuLaunchKernel: an array of their addresses.
template <class... Parameters>
void run(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, bool backwards, void** arguments) {
    gridDim.x = blocks, blockDim.x = threads;
    for (unsigned block = 0; block < blocks; ++block)
        for (unsigned thread = 0; thread < threads; ++thread) {
            blockIdx.x = backwards ? blocks - 1 - block : block, threadIdx.x = backwards ? threads - 1 - thread : thread;
            call(kernel, arguments, std::index_sequence_for<Parameters...>());
        }
}

}  // namespace host

#define EXPORT(kernel)                                                                  \
    extern "C" const char* describe_##kernel() { return host::describe(kernel); }       \
    extern "C" void run_##kernel(int blocks, int threads, int backwards, void** arguments) { \
        host::run(kernel, blocks, threads, backwards, arguments);                       \
    }
