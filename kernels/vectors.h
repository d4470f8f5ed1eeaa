// Vectors of replications, and putting two in order.
//
// Every file that includes this is compiled once for each instruction set. Such a file uses no inline
// library function, since the linker could then hand the AVX-512 copy of one to the portable code.
#pragma once

#include <math.h>
#include <string.h>

#include <cstdint>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "anywhere.h"

namespace jaxqueue::JQ_ISA {
namespace {

// A GPU's thread is the case of one lane, whose vectors are plain numbers.
constexpr bool kIsThread = JQ_VECTOR_BYTES == 4;
constexpr int kLanes = JQ_VECTOR_BYTES / 4;

template <class To, class From>
JQ_INLINE To bits_as(From value) {
  To result;
  memcpy(&result, &value, sizeof result);
  return result;
}

// nvcc would turn a memcpy from a table into loads of single bytes.
template <int kCount, class T>
JQ_INLINE void copy_run(T* to, const T* from) {
  if constexpr (kIsThread) {
    for (int i = 0; i < kCount; ++i) to[i] = from[i];
  } else {
    __builtin_memcpy(to, from, kCount * sizeof(T));
  }
}

#ifdef __CUDA_ARCH__
JQ_INLINE float least(float a, float b) { return fminf(a, b); }
JQ_INLINE float greatest(float a, float b) { return fmaxf(a, b); }
#else
JQ_INLINE float least(float a, float b) { return a < b ? a : b; }
JQ_INLINE float greatest(float a, float b) { return a > b ? a : b; }
#endif

#if JQ_VECTOR_BYTES == 4

// One replication's column of [rows, replications] arrays.
template <class T>
struct Lanes {
  using Vector = T;
  static constexpr int64_t kCount = 1;
  static constexpr float kInfinity = INFINITY;

  int64_t first, stride;

  JQ_INLINE T load(const T* array, int64_t row) const { return array[row * stride + first]; }
  JQ_INLINE void store(T* array, int64_t row, T value) const { array[row * stride + first] = value; }
};

JQ_INLINE float lesser(float a, float b) { return least(a, b); }
JQ_INLINE float greater(float a, float b) { return greatest(a, b); }
JQ_INLINE bool any_above(float a, float b) { return a > b; }

JQ_INLINE void order(float& low, float& high) {
  const float a = low, b = high;
  low = least(a, b);
  high = greatest(a, b);
}

#else

// One vector's worth of the columns of [rows, replications] arrays.
template <class T>
struct Lanes {
  typedef T Vector __attribute__((vector_size(JQ_VECTOR_BYTES)));
  static constexpr int64_t kCount = JQ_VECTOR_BYTES / sizeof(T);
  static constexpr float kInfinity = INFINITY;

  int64_t first;   // the replication in lane 0
  int64_t stride;  // replications in all

  int64_t used() const { return stride - first < kCount ? stride - first : kCount; }

  JQ_INLINE Vector load(const T* array, int64_t row) const {
    const T* from = array + row * stride + first;
    if (__builtin_expect(used() < kCount, 0)) return load_part(from, used());
    Vector value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
  }

  JQ_INLINE void store(T* array, int64_t row, Vector value) const {
    T* to = array + row * stride + first;
    if (__builtin_expect(used() < kCount, 0)) return store_part(to, value, used());
    __builtin_memcpy(to, &value, sizeof value);
  }

 private:
  static JQ_INLINE Vector load_part(const T* from, int64_t count) {
    Vector value = {};
    JQ_UNROLL(1)
    for (int64_t lane = 0; lane < kCount; ++lane) value[lane] = from[lane < count ? lane : 0];
    return value;
  }

  static JQ_INLINE void store_part(T* to, Vector value, int64_t count) {
    JQ_UNROLL(1)
    for (int64_t lane = 0; lane < kCount; ++lane) to[lane < count ? lane : 0] = value[lane < count ? lane : 0];
  }
};

// Floats are compared by their bits, as integers, which many processors do twice as fast. That reverses the order of
// the negative ones among themselves, but to the step every negative time means 0.
typedef int32_t Bits __attribute__((vector_size(JQ_VECTOR_BYTES)));

template <class V>
constexpr bool kByBits = sizeof(V{}[0]) == 4 && JQ_VECTOR_BYTES > 16;

template <class V>
JQ_INLINE V lesser(V a, V b) {
  if constexpr (kByBits<V>) return (V)((Bits)a < (Bits)b ? (Bits)a : (Bits)b);
  return a < b ? a : b;
}

template <class V>
JQ_INLINE V greater(V a, V b) {
  if constexpr (kByBits<V>) return (V)((Bits)a > (Bits)b ? (Bits)a : (Bits)b);
  return a > b ? a : b;
}

template <class V>
JQ_INLINE void order(V& low, V& high) {
  const V a = low, b = high;
  low = lesser(a, b);
  // AVX-512 has a three-way exclusive or, which runs beside the minimum where a maximum would queue behind it.
  high = JQ_VECTOR_BYTES == 64 ? (V)((Bits)a ^ (Bits)b ^ (Bits)low) : greater(a, b);
}

template <class V>
JQ_INLINE bool any_above(V a, V b) {
  const Bits is_above = (Bits)(a > b);
#if JQ_VECTOR_BYTES == 64
  return _mm512_test_epi32_mask((__m512i)is_above, (__m512i)is_above);
#elif JQ_VECTOR_BYTES == 32
  return _mm256_movemask_epi8((__m256i)is_above);
#else
  return is_above[0] | is_above[1] | is_above[2] | is_above[3];
#endif
}

#endif

// N values side by side. A stage reads and writes a few of these, which stay in the first-level cache.
template <class T, int N>
struct alignas(N < 16 ? 4 : 64) Row {
  using Vector = typename Lanes<T>::Vector;

  T values[N];

  JQ_INLINE T& operator[](int i) { return values[i]; }
  JQ_INLINE const T& operator[](int i) const { return values[i]; }

  // The vector that starts at `i`.
  JQ_INLINE Vector vector(int i = 0) const {
    Vector value;
    copy_run<kLanes>(reinterpret_cast<T*>(&value), values + (N == kLanes ? 0 : i));
    return value;
  }

  JQ_INLINE void set(int i, Vector value) { copy_run<kLanes>(values + i, reinterpret_cast<const T*>(&value)); }

  // From the entries `first` on of an array of `size`. Spare lanes repeat the first.
  JQ_INLINE void load(const T* array, int64_t first, int64_t size) {
    for (int i = 0; i < N; ++i) values[i] = array[first + (first + i < size ? i : 0)];
  }

  JQ_INLINE void store(T* array, int64_t first, int64_t size) const {
    if constexpr (N > 1) {
      if (first + N > size) return void(memcpy(array + first, values, (size - first) * sizeof(T)));
    }
    copy_run<N>(array + first, values);
  }
};

// The threads of a warp interleave their scratch, so that the same row of each is read in one transaction.
constexpr int kInterleaved = kIsThread ? 32 : 1;

// A pointer to rows of scratch.
template <class V>
struct Rows {
  V* first;

  JQ_INLINE V& operator[](int64_t row) const { return first[row * kInterleaved]; }
  JQ_INLINE Rows operator+(int64_t rows) const { return {first + rows * kInterleaved}; }
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
