// Drawing a block of the past under the tilt, as jaxqueue/methods/tilted/block.py defines it.
#pragma once

#include "tables.h"

namespace jaxqueue {

// The classes of these names in jaxqueue/methods/tilted.
struct GapTilt {
  const float *maps, *switches;
  int32_t map_size, switch_size;  // of one level
  int32_t bits;
};

struct Aim {
  HazardTable service;
  const float* drop_ages;
  const int32_t* column_starts;
  const float* boosts;
  const int32_t* levels;
  GapTilt gap_tilt;
};

struct PastBlock {
  Aim aim;
  QuantileTable gap_table, service_table;
  float lasting;
  const uint32_t *gap_key, *service_key;
  Positions positions;
  // One number for each replication.
  const float* age_before;
  const int32_t* cell_before;
  const float* needed_before;
  float* age;
  int32_t* cell;
  float *needed, *log_ratio;
  // [positions, replications]
  float *services, *gaps, *ages, *hazards, *thresholds, *gap_hazards;
};

namespace portable {
void draw_past(const PastBlock& block);
}
namespace avx2 {
void draw_past(const PastBlock& block);
}
namespace avx512 {
void draw_past(const PastBlock& block);
}

}  // namespace jaxqueue
