// Views of the tables that Python builds. The Python class of each name defines what its arrays mean.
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
  const int32_t* layout;
};

struct QuantileTable {
  const float* polynomials;  // `terms` coefficients for each cell
  int64_t terms;             // 1 for atoms, 4 for cubics
  const float* support;
  Lookup lookup;
  const float* spans;
};

struct HazardTable {
  Lookup cell_of;
  const float *ages, *hazards, *slopes;
};

struct GapTilt {
  const float *maps, *switches;
  const int32_t* layout;
};

struct Aim {
  HazardTable service;
  const float* drop_ages;
  const int32_t* column_starts;
  const float* boosts;
  const int32_t* levels;
  GapTilt gap_tilt;
};

struct EquilibriumStart {
  const float* thresholds;
  int64_t rows;  // of `thresholds`, and at least `servers`
  QuantileTable times_left;
  const int32_t* servers;
  const float *log_load, *log_factorials;
  const bool* on_ticks;
};

// Consecutive positions in the streams of some replications.
struct Positions {
  const uint32_t* replications;
  int64_t width;
  const uint32_t* first;
  int64_t count;
};

}  // namespace jaxqueue
