// One draw at a time: streams.py, lookup.py and quantiles.py of jaxqueue/engine, with which it agrees to rounding.
#pragma once

#include <math.h>
#include <string.h>

#include "views.h"

namespace jaxqueue::events {
namespace {

struct Bits {
  uint32_t high, low;
};

// Where a replication's random numbers come from.
struct Streams {
  const uint32_t* keys;
  uint32_t replication;

  JQ_ANYWHERE Bits bits(int32_t kind, Purpose purpose, uint32_t position) const {
    const int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const uint32_t first = keys[2 * purpose], second = keys[2 * purpose + 1] + kind;
    const uint32_t words[3] = {first, second, first ^ second ^ 0x1BD11BDAu};
    uint32_t x = replication + words[0], y = position + words[1];
    for (uint32_t group = 0; group < 5; ++group) {
      for (const int rotation : rotations[group % 2]) {
        x += y;
        y = (y << rotation | y >> (32 - rotation)) ^ x;
      }
      x += words[(group + 1) % 3];
      y += words[(group + 2) % 3] + group + 1;
    }
    return {x, y};
  }

  JQ_ANYWHERE float hazard(int32_t kind, Purpose purpose, uint32_t position) const {
    const Bits drawn = bits(kind, purpose, position);
    const float small = (drawn.high & 0x7FFFFFFF) * 0x1p-32f + ((drawn.low & 0x7FFFFFFF) * 0x1p-63f + 0x1p-64f);
    return drawn.high >> 31 ? -logf(small) : -log1pf(-small);
  }
};

JQ_ANYWHERE int32_t cell_of(const Lookup& lookup, int32_t bits) {
  const int32_t slot = ((bits > lookup.offset ? bits : lookup.offset) - lookup.offset) >> lookup.shift;
  const int32_t* bounds = lookup.guide + (slot < lookup.guide_size - 2 ? slot : lookup.guide_size - 2);
  int32_t low = bounds[0], high = bounds[1];
  while (low < high) {
    const int32_t middle = (low + high + 1) / 2;
    if (lookup.edges[middle] <= bits) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

JQ_ANYWHERE float quantile(const QuantileTable& table, float hazard) {
  if (table.terms == 1 && !table.lookup.guide_size) {
    const float count = table.spans[0];
    return table.polynomials[static_cast<int32_t>(fminf(count * expf(-hazard), count - 1))];
  }
  int32_t bits, cell;
  float share;
  memcpy(&bits, &hazard, sizeof bits);
  if (table.lookup.guide_size) {
    cell = cell_of(table.lookup, bits);
    if (table.terms == 1) return table.polynomials[cell];
    share = (hazard - table.spans[2 * cell]) * table.spans[2 * cell + 1];
  } else {
    // A hazard from 64 bits lies between 2^-64 and 45, well inside the grid.
    cell = (bits - kLeastBits) >> kWithinCell;
    share = (bits & ((1 << kWithinCell) - 1)) * (1.0f / (1 << kWithinCell));
  }
  const float* cubic = table.polynomials + 4 * cell;
  return fminf(fmaxf(((cubic[3] * share + cubic[2]) * share + cubic[1]) * share + cubic[0], table.low), table.high);
}

// Draws each value when it is asked for. With no law, the value is a standard exponential.
struct SingleDraws {
  JQ_ANYWHERE float operator()(const Streams& streams, const QuantileTable* law, int32_t kind, Purpose purpose,
                               uint32_t position) const {
    const float hazard = streams.hazard(kind, purpose, position);
    return law ? quantile(*law, hazard) : hazard;
  }
};

}  // namespace
}  // namespace jaxqueue::events
