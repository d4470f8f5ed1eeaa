// Vectors of replications, and putting two in order.
//
// Every file that includes this is compiled once for each instruction set. Such a file uses no inline
// library function, since the linker could then hand the AVX-512 copy of one to the portable code.
#pragma once

#include <cstdint>

#define JQ_INLINE inline __attribute__((always_inline))

namespace jaxqueue::JQ_ISA {
namespace {

template <class To, class From>
JQ_INLINE To bits_as(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

// One vector's worth of the columns of [rows, replications] arrays.
template <class T>
struct Lanes {
  typedef T Vector __attribute__((vector_size(JQ_VECTOR_BYTES)));
  static constexpr int64_t kCount = JQ_VECTOR_BYTES / sizeof(T);
  static constexpr T kInfinity = __builtin_inf();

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
#pragma GCC unroll 1
    for (int64_t lane = 0; lane < kCount; ++lane) value[lane] = from[lane < count ? lane : 0];
    return value;
  }

  static JQ_INLINE void store_part(T* to, Vector value, int64_t count) {
#pragma GCC unroll 1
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

}  // namespace
}  // namespace jaxqueue::JQ_ISA
