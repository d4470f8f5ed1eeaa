// Views of the tables that jaxqueue/engine builds. The Python class of each name defines what its arrays mean.
#pragma once

#include <cstdint>

namespace jaxqueue {

// The grid of model/pieces.py: 32 cells to a doubling, from 2^-100 up to 2^9.
constexpr int32_t kLeastBits = (127 - 100) << 23, kGreatestBits = ((127 + 9) << 23) - 1;
constexpr int kWithinCell = 23 - 5;

struct Lookup {
  const int32_t* guide;
  int64_t guide_size;  // 0 when there is no lookup
  const int32_t* edges;
  int32_t offset, shift, last;
};

struct QuantileTable {
  const float* polynomials;  // `terms` coefficients for each cell
  int64_t terms;             // 1 for atoms, 4 for cubics
  float low, high;
  Lookup lookup;
  const float* spans;
};

struct HazardTable {
  Lookup cell_of;
  const float *ages, *hazards, *slopes;
};

// Consecutive positions in the streams of some replications.
struct Positions {
  const uint32_t* replications;
  int64_t width;
  uint32_t first;
  int64_t count;
};

}  // namespace jaxqueue
