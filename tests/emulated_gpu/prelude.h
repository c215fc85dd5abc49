// What CUDA C++ has and g++ lacks.
#include <math.h>
#include <cassert>
#include <cfloat>
#include <climits>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

#define __CUDA_ARCH__ 750
#define __global__
#define __device__
#define __host__
#define __constant__ const
#define __forceinline__ inline
#define __align__(bytes) alignas(bytes)
// Blocks run one after another, so one copy serves them all.
#define __shared__ alignas(16) static

struct Dimensions { unsigned x, y, z; };
extern "C" Dimensions threadIdx, blockIdx, blockDim, gridDim;
extern "C" void __syncthreads();

template <class A, class B> auto min(A a, B b) {
    if constexpr (std::is_integral_v<decltype(a + b)>) return a < b ? a : b;
    else return decltype(a + b)(fmin(a, b));
}
template <class A, class B> auto max(A a, B b) {
    if constexpr (std::is_integral_v<decltype(a + b)>) return a > b ? a : b;
    else return decltype(a + b)(fmax(a, b));
}
template <class Number> Number atomicAdd(Number* total, Number more) {
    return std::exchange(*total, *total + more);
}
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }
#define THRUST_NS_QUALIFIER ::thrust
#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// The driver is given a kernel's arguments as an array of pointers to them.
template <class... Types> void call(void (*kernel)(Types...), void** arguments) {
    struct Unpacked {
        Unpacked(void (*kernel)(Types...), Types... values) { kernel(values...); }
    };
    // Braces fix the order from left to right.
    Unpacked{kernel, *static_cast<Types*>(*arguments++)...};
}
