// Drawing a block of times from a law's table.
#pragma once

#include <cstdint>

namespace jaxqueue {

// The arrays of QuantileTable in jaxqueue/engine/quantiles.py, which defines what they mean.
struct Table {
  const float* polynomials;  // `terms` coefficients for each cell
  int64_t terms;             // 1 for atoms, 4 for cubics
  float low, high;
  const int32_t* guide;  // null when the cells are the plain grid
  int64_t guide_size;
  const int32_t* edges;
  int32_t offset, shift, last, depth;
  const float* spans;  // the start and inverse width of each cubic's cell, when there is a guide
};

struct Draws {
  const uint32_t* key;
  const uint32_t* replications;
  int64_t width;
  uint32_t first_position;
  int64_t positions;
  float* times;  // [positions, width]
};

namespace portable {
void draw(const Table& table, const Draws& draws);
}
namespace avx2 {
void draw(const Table& table, const Draws& draws);
}
namespace avx512 {
void draw(const Table& table, const Draws& draws);
}

}  // namespace jaxqueue
