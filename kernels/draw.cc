// Threefry, a standard exponential and a table's quantile, as loops that the compiler vectorises.
//
// It follows streams.py and quantiles.py, and agrees with them to rounding. Like step.cc it is
// compiled once for each instruction set, and so uses no inline library function.
#include "draw.h"

namespace jaxqueue::JQ_ISA {
namespace {

// Each stage runs over this many draws, whose intermediate values stay in the first-level cache.
constexpr int kChunk = 256;

// The grid of model/pieces.py: 32 cells to a doubling, from 2^-100 up to 2^9.
constexpr int32_t kLeastBits = (127 - 100) << 23, kGreatestBits = ((127 + 9) << 23) - 1;
constexpr int kWithinCell = 23 - 5;

template <class To, class From>
To bits_as(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

void threefry(const uint32_t* key, uint32_t* __restrict xs, uint32_t* __restrict ys) {
  constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t words[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDAu};
  // Four independent quarters hide the latency of each round.
  constexpr int kWays = 4, kApart = kChunk / kWays;
  for (int i = 0; i < kApart; ++i) {
    uint32_t x[kWays], y[kWays];
#pragma GCC unroll 4
    for (int way = 0; way < kWays; ++way) x[way] = xs[i + way * kApart] + words[0], y[way] = ys[i + way * kApart] + words[1];
#pragma GCC unroll 20
    for (int round = 0; round < 20; ++round) {
      const int group = round / 4, rotation = kRotations[group % 2][round % 4];
#pragma GCC unroll 4
      for (int way = 0; way < kWays; ++way) {
        x[way] += y[way];
        y[way] = ((y[way] << rotation) | (y[way] >> (32 - rotation))) ^ x[way];
        if (round % 4 == 3) x[way] += words[(group + 1) % 3], y[way] += words[(group + 2) % 3] + group + 1;
      }
    }
#pragma GCC unroll 4
    for (int way = 0; way < kWays; ++way) xs[i + way * kApart] = x[way], ys[i + way * kApart] = y[way];
  }
}

// The bit patterns of standard exponentials, held within the grid.
//
// The survival probability is 2^e (1 + f), with f between -0.3 and 0.42, and log(1 + f) is the series of
// 2 artanh(f / (2 + f)). Near a survival of 1, f is taken straight from the bits, which keeps the left tail.
void exponentials(const uint32_t* __restrict highs, const uint32_t* __restrict lows, int32_t* __restrict hazards) {
  for (int i = 0; i < kChunk; ++i) {
    const float fine = static_cast<int32_t>(lows[i] & 0x7FFFFFFF) * 0x1p-63f + 0x1p-64f;
    const float small = static_cast<int32_t>(highs[i] & 0x7FFFFFFF) * 0x1p-32f + fine;
    const bool right = static_cast<int32_t>(highs[i]) < 0;
    const int32_t survival = bits_as<int32_t>(right ? small : 1 - small);
    const int32_t power = (survival - bits_as<int32_t>(0.70710678f)) >> 23;
    const float f = power ? bits_as<float>(survival - power * (1 << 23)) - 1 : -small;
    const float s = f / (2 + f), square = s * s;
    const float series = 2 + square * (2 / 3.0f + square * (2 / 5.0f + square * (2 / 7.0f + square * (2 / 9.0f))));
    const int32_t hazard = bits_as<int32_t>(-0.69314718f * power - s * series);
    hazards[i] = hazard < kLeastBits ? kLeastBits : hazard > kGreatestBits ? kGreatestBits : hazard;
  }
}

void find_cells(const Table& table, const int32_t* __restrict hazards, int32_t* __restrict cells) {
  const int32_t offset = table.offset, shift = table.shift, last = table.last, top = table.guide_size - 1;
  for (int i = 0; i < kChunk; ++i) {
    const int32_t slot = ((hazards[i] > offset ? hazards[i] : offset) - offset) >> shift;
    cells[i] = slot < top ? slot : top;
  }
  for (int i = 0; i < kChunk; ++i) cells[i] = table.guide[cells[i]];
  for (int power = table.depth - 1; power >= 0; --power) {
    for (int i = 0; i < kChunk; ++i) {
      const int32_t ahead = cells[i] + (1 << power) < last ? cells[i] + (1 << power) : last;
      cells[i] += (ahead - cells[i]) & -static_cast<int32_t>(table.edges[ahead] <= hazards[i]);
    }
  }
}

void quantiles(const Table& table, const int32_t* __restrict hazards, float* __restrict times) {
  alignas(64) int32_t cells[kChunk];
  alignas(64) float shares[kChunk], cubics[4 * kChunk];
  if (table.guide) {
    find_cells(table, hazards, cells);
    if (table.terms == 1) {
      for (int i = 0; i < kChunk; ++i) times[i] = table.polynomials[cells[i]];
      return;
    }
    for (int i = 0; i < kChunk; ++i) {
      shares[i] = (bits_as<float>(hazards[i]) - table.spans[2 * cells[i]]) * table.spans[2 * cells[i] + 1];
    }
  } else {
    for (int i = 0; i < kChunk; ++i) {
      cells[i] = (hazards[i] - kLeastBits) >> kWithinCell;
      shares[i] = (hazards[i] & ((1 << kWithinCell) - 1)) * (1.0f / (1 << kWithinCell));
    }
  }
  // One 16-byte copy for each draw is several times cheaper than four gathers.
  const float* polynomials = table.polynomials;
#pragma GCC unroll 8
  for (int i = 0; i < kChunk; ++i) __builtin_memcpy(cubics + 4 * i, polynomials + 4 * int64_t{cells[i]}, 16);
  const float low = table.low, high = table.high;
  for (int i = 0; i < kChunk; ++i) {
    const float* cubic = cubics + 4 * i;
    const float time = ((cubic[3] * shares[i] + cubic[2]) * shares[i] + cubic[1]) * shares[i] + cubic[0];
    const float floored = time > low ? time : low;
    times[i] = floored < high ? floored : high;
  }
}

}  // namespace

void draw(const Table& table, const Draws& draws) {
  alignas(64) uint32_t xs[kChunk] = {}, ys[kChunk] = {};
  alignas(64) int32_t hazards[kChunk];
  alignas(64) float spare[kChunk];
  const int64_t total = draws.positions * draws.width;
  int64_t column = 0;
  uint32_t position = draws.first_position;
  for (int64_t done = 0; done < total; done += kChunk) {
    const int64_t count = total - done < kChunk ? total - done : kChunk;
    for (int64_t filled = 0; filled < count;) {
      const int64_t run = count - filled < draws.width - column ? count - filled : draws.width - column;
      for (int64_t i = 0; i < run; ++i) xs[filled + i] = draws.replications[column + i], ys[filled + i] = position;
      filled += run;
      column += run;
      if (column == draws.width) column = 0, ++position;
    }
    threefry(draws.key, xs, ys);
    exponentials(xs, ys, hazards);
    quantiles(table, hazards, count == kChunk ? draws.times + done : spare);
    if (count < kChunk) __builtin_memcpy(draws.times + done, spare, count * sizeof(float));
  }
}

}  // namespace jaxqueue::JQ_ISA
