// Threefry, a standard exponential and a table's quantile, each as a loop over N draws that the compiler vectorises.
// They follow streams.py, lookup.py and quantiles.py in jaxqueue/engine, and agree with them to rounding.
// With N = 1 they are the scalar code of a thread.
#pragma once

#include "elementary.h"
#include "tables.h"

namespace jaxqueue::JQ_ISA {
namespace {

// An index that the compiler must fetch by itself. Plain loads beat the gather instructions on many processors.
JQ_INLINE int64_t singly(int32_t index) {
  int64_t wide = static_cast<uint32_t>(index);
#if JQ_VECTOR_BYTES > 4
  asm("" : "+r"(wide));
#endif
  return wide;
}

template <class T, int N>
JQ_INLINE void gather(const T* __restrict table, const Row<int32_t, N>& indices, Row<T, N>& __restrict found) {
  JQ_UNROLL(16)
  for (int i = 0; i < N; ++i) found[i] = table[singly(indices[i])];
}

// The `kCount` neighbours that start at each index, side by side.
template <int kCount, class T, int N>
JQ_INLINE void gather_runs(const T* table, const Row<int32_t, N>& indices, Row<T, kCount * N>& found) {
  JQ_UNROLL(16)
  for (int i = 0; i < N; ++i) copy_run<kCount>(&found[kCount * i], table + singly(indices[i]));
}

using Words = Lanes<uint32_t>::Vector;

template <class W>
JQ_INLINE W rotated(W words, int bits) {
#if JQ_VECTOR_BYTES == 32
  // AVX2 cannot rotate, but moves whole bytes in one step.
  if constexpr (sizeof(W) == 32) {
    if (bits % 8 == 0) {
      const Words places = {0, 4, 8, 12, 0, 4, 8, 12};
      const Words sources = places * 0x01010101u + (0x03020100u << bits | 0x03020100u >> (32 - bits));
      return (Words)_mm256_shuffle_epi8((__m256i)words, (__m256i)sources);
    }
  }
#endif
  return words << bits | words >> (32 - bits);
}

// Turns counters into random bits. `W` is a word or a vector of them.
template <class W, int kWays>
JQ_INLINE void threefry(const uint32_t (&words)[3], W (&x)[kWays], W (&y)[kWays]) {
  constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  JQ_UNROLL(4)
  for (int way = 0; way < kWays; ++way) x[way] += words[0], y[way] += words[1];
  JQ_UNROLL(20)
  for (int round = 0; round < 20; ++round) {
    const uint32_t group = round / 4;
    JQ_UNROLL(4)
    for (int way = 0; way < kWays; ++way) {
      x[way] += y[way];
      y[way] = rotated(y[way], kRotations[group % 2][round % 4]) ^ x[way];
      if (round % 4 == 3) x[way] += words[(group + 1) % 3], y[way] += words[(group + 2) % 3] + group + 1;
    }
  }
}

// The same for N counters, in place.
template <int N>
JQ_INLINE void random_bits(const uint32_t* key, Row<uint32_t, N>& __restrict xs, Row<uint32_t, N>& __restrict ys) {
  const uint32_t words[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDAu};
  if constexpr (N == 1) {
    threefry(words, xs.values, ys.values);
  } else {
    // Four independent vectors hide the latency of each round.
    constexpr int kWays = 4;
    static_assert(N % (kWays * kLanes) == 0);
    JQ_UNROLL(1)
    for (int i = 0; i < N; i += kWays * kLanes) {
      Words x[kWays], y[kWays];
      JQ_UNROLL(4)
      for (int way = 0; way < kWays; ++way) x[way] = xs.vector(i + way * kLanes), y[way] = ys.vector(i + way * kLanes);
      threefry(words, x, y);
      JQ_UNROLL(4)
      for (int way = 0; way < kWays; ++way) xs.set(i + way * kLanes, x[way]), ys.set(i + way * kLanes, y[way]);
    }
  }
}

// Standard exponentials for the counters in `xs` and `ys`, which are overwritten.
template <int N>
JQ_ROUTINE void exponentials(const uint32_t* key, Row<uint32_t, N>& __restrict xs, Row<uint32_t, N>& __restrict ys,
                             Row<float, N>& __restrict hazards) {
  random_bits(key, xs, ys);
  Row<float, N> powers;
  for (int i = 0; i < N; ++i) {
    const float fine = static_cast<int32_t>(ys[i] & 0x7FFFFFFF) * 0x1p-63f + 0x1p-64f;
    const float small = static_cast<int32_t>(xs[i] & 0x7FFFFFFF) * 0x1p-32f + fine;
    // Near a survival of 1 its distance from 1 comes straight from the bits, which keeps the left tail.
    const auto log = Logarithm::of(static_cast<int32_t>(xs[i]) < 0 ? small : 1 - small, -small);
    powers[i] = log.power, hazards[i] = log.s;
  }
  for (int i = 0; i < N; ++i) hazards[i] = -Logarithm{powers[i], hazards[i]}.value();
}

// -1 if there is none.
JQ_INLINE int highest_bit(uint32_t word) {
#ifdef __CUDA_ARCH__
  return 31 - __clz(word);
#else
  return word ? 31 - __builtin_clz(word) : -1;
#endif
}

template <int N>
JQ_ROUTINE void find_cells(const Lookup& lookup, const Row<float, N>& values, Row<int32_t, N>& __restrict cells) {
  const int32_t offset = lookup.layout[0], shift = lookup.layout[1], last = lookup.layout[2];
  const int32_t top = lookup.guide_size - 2;
  Row<int32_t, N> tried, edges;
  for (int i = 0; i < N; ++i) {
    const int32_t bits = bits_as<int32_t>(values[i]), slot = ((bits > offset ? bits : offset) - offset) >> shift;
    tried[i] = slot < top ? slot : top;
  }
  Row<int32_t, 2 * N> bounds;
  gather_runs<2>(lookup.guide, tried, bounds);
  // Edges crowd in a few places, so bisect only as deep as these values need.
  int32_t reach = 0;
  for (int i = 0; i < N; ++i) cells[i] = bounds[2 * i], reach |= bounds[2 * i + 1] - bounds[2 * i];
  for (int power = highest_bit(reach); power >= 0; --power) {
    for (int i = 0; i < N; ++i) tried[i] = cells[i] + (1 << power) < last ? cells[i] + (1 << power) : last;
    gather(lookup.edges, tried, edges);
    for (int i = 0; i < N; ++i) cells[i] += (tried[i] - cells[i]) & -int32_t{edges[i] <= bits_as<int32_t>(values[i])};
  }
}

// The cubics that start at `offsets`, held between `low` and `high`. One 16-byte load for each beats four gathers.
#ifdef __AVX512F__
template <int N>
JQ_INLINE void transposed_cubics(const float* polynomials, const Row<int32_t, N>& offsets, const Row<float, N>& shares,
                                 float low, float high, float* __restrict times) {
  for (int i = 0; i < N; i += 16) {
    const auto cubic = [&](int lane) { return _mm_loadu_ps(polynomials + singly(offsets[i + lane])); };
    // Each quarter of v[j] holds the cubic of that quarter's lane j. Transposing within quarters gives the terms.
    __m512 v[4];
    JQ_UNROLL(4)
    for (int j = 0; j < 4; ++j) {
      v[j] = _mm512_mask_broadcast_f32x4(_mm512_castps128_ps512(cubic(j)), 0x00F0, cubic(j + 4));
      v[j] = _mm512_mask_broadcast_f32x4(v[j], 0x0F00, cubic(j + 8));
      v[j] = _mm512_mask_broadcast_f32x4(v[j], 0xF000, cubic(j + 12));
    }
    const __m512 first = _mm512_shuffle_ps(v[0], v[1], 0x44), second = _mm512_shuffle_ps(v[2], v[3], 0x44);
    const __m512 third = _mm512_shuffle_ps(v[0], v[1], 0xEE), fourth = _mm512_shuffle_ps(v[2], v[3], 0xEE);
    const __m512 share = _mm512_load_ps(&shares[i]);
    __m512 time = _mm512_shuffle_ps(third, fourth, 0xDD) * share + _mm512_shuffle_ps(third, fourth, 0x88);
    time = (time * share + _mm512_shuffle_ps(first, second, 0xDD)) * share + _mm512_shuffle_ps(first, second, 0x88);
    _mm512_storeu_ps(times + i, _mm512_min_ps(_mm512_max_ps(time, _mm512_set1_ps(low)), _mm512_set1_ps(high)));
  }
}
#elif defined(__AVX2__)
template <int N>
JQ_INLINE void transposed_cubics(const float* polynomials, const Row<int32_t, N>& offsets, const Row<float, N>& shares,
                                 float low, float high, float* __restrict times) {
  for (int i = 0; i < N; i += 8) {
    const auto cubic = [&](int lane) { return _mm_loadu_ps(polynomials + singly(offsets[i + lane])); };
    // The same by halves. The compiler's own transposition crosses them, which is slow.
    __m256 v[4];
    JQ_UNROLL(4)
    for (int j = 0; j < 4; ++j) v[j] = _mm256_insertf128_ps(_mm256_castps128_ps256(cubic(j)), cubic(j + 4), 1);
    const __m256 first = _mm256_shuffle_ps(v[0], v[1], 0x44), second = _mm256_shuffle_ps(v[2], v[3], 0x44);
    const __m256 third = _mm256_shuffle_ps(v[0], v[1], 0xEE), fourth = _mm256_shuffle_ps(v[2], v[3], 0xEE);
    const __m256 share = _mm256_load_ps(&shares[i]);
    __m256 time = _mm256_shuffle_ps(third, fourth, 0xDD) * share + _mm256_shuffle_ps(third, fourth, 0x88);
    time = (time * share + _mm256_shuffle_ps(first, second, 0xDD)) * share + _mm256_shuffle_ps(first, second, 0x88);
    _mm256_storeu_ps(times + i, _mm256_min_ps(_mm256_max_ps(time, _mm256_set1_ps(low)), _mm256_set1_ps(high)));
  }
}
#endif

template <int N>
JQ_INLINE void cubics(const float* polynomials, const Row<int32_t, N>& offsets, const Row<float, N>& shares, float low,
                      float high, float* __restrict times) {
#ifdef __AVX2__
  if constexpr (N > 1) return transposed_cubics(polynomials, offsets, shares, low, high, times);
#endif
  Row<float, 4 * N> terms;
  JQ_UNROLL(16)
  for (int i = 0; i < N; ++i) {
    const void* cubic = __builtin_assume_aligned(polynomials + singly(offsets[i]), kIsThread ? 16 : 4);
    copy_run<4>(&terms[4 * i], static_cast<const float*>(cubic));
  }
  for (int i = 0; i < N; ++i) {
    const float* cubic = &terms[4 * i];
    const float time = ((cubic[3] * shares[i] + cubic[2]) * shares[i] + cubic[1]) * shares[i] + cubic[0];
    times[i] = least(greatest(time, low), high);
  }
}

template <int N>
JQ_ROUTINE void quantiles(const QuantileTable& table, const Row<float, N>& hazards, float* __restrict times) {
  Row<int32_t, N> cells;
  Row<float, N> shares;
  const auto held = [](float hazard) {
    const int32_t bits = bits_as<int32_t>(hazard);
    return bits < kLeastBits ? kLeastBits : bits > kGreatestBits ? kGreatestBits : bits;
  };
  const float* polynomials = table.polynomials;
  if (table.terms == 1 && !table.lookup.guide_size) {
    const float count = table.spans[0];
    for (int i = 0; i < N; ++i)
      cells[i] = static_cast<int32_t>(least(count * Exponential(-hazards[i]).value(), count - 1));
    JQ_UNROLL(16)
    for (int i = 0; i < N; ++i) times[i] = polynomials[singly(cells[i])];
    return;
  }
  if (table.lookup.guide_size) {
    for (int i = 0; i < N; ++i) shares[i] = bits_as<float>(held(hazards[i]));
    find_cells(table.lookup, shares, cells);
    if (table.terms == 1) {
      JQ_UNROLL(16)
      for (int i = 0; i < N; ++i) times[i] = polynomials[singly(cells[i])];
      return;
    }
    Row<float, 2 * N> spans;
    const float* all = table.spans;
    JQ_UNROLL(16)
    for (int i = 0; i < N; ++i) copy_run<2>(&spans[2 * i], all + 2 * singly(cells[i]));
    for (int i = 0; i < N; ++i) shares[i] = (shares[i] - spans[2 * i]) * spans[2 * i + 1], cells[i] *= 4;
  } else {
    for (int i = 0; i < N; ++i) {
      const int32_t bits = held(hazards[i]);
      cells[i] = 4 * ((bits - kLeastBits) >> kWithinCell);
      shares[i] = (bits & ((1 << kWithinCell) - 1)) * (1.0f / (1 << kWithinCell));
    }
  }
  cubics(polynomials, cells, shares, table.support[0], table.support[1], times);
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
