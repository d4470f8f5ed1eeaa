// Views of the arrays of jaxqueue/methods/splitting. The Python class of each name says what its fields mean.
#pragma once

#include "../events/views.h"

namespace jaxqueue::splitting {

using events::Ticks;
using events::Times;

enum Feature : int32_t { kCounts = 3, kSlowness = kCounts, kAge, kPhaseFeature, kClock, kFeatures };
enum Memory : int32_t { kNoMemory, kSmooth, kAtoms, kConstant };
constexpr int kStatuses = 4;
constexpr int kBins = 128;
constexpr int kMostNodes = 8192;

// `AGES` of features.py: 8 cells to a doubling, from 2^-8 up to 2^24.
constexpr int32_t kLeastAgeBits = (127 - 8) << 23, kWithinAge = 23 - 3, kAges = 256;

struct Features {
  const float *counts, *slowness, *phases;
  const int32_t *is_watched, *matters, *ages_in_service;
  int32_t is_response, is_end_to_end, period;
  float threshold, sure_age;
};

struct Score {
  const float *lows, *densities;
  const int32_t *sizes, *strides;
  const float* values;
  const int32_t* shares;
  const float* needs;
  float calm;
};

struct Limits {
  Ticks end, alarm;
  float longest_round;
  int32_t ends_at_loss;
};

struct AgeTable {
  HazardTable hazard;
  int32_t memory;
};

struct Redraw {
  const int32_t* law_of;
  int32_t known;
  const AgeTable* ages;
};

// But for its state and its events, which are in `Call::process`.
struct Ensemble {
  float *weights, *origins;
  uint32_t *round, *keys;
};

struct Trail {
  float *features, *scores;
  int32_t* parents;
  float *weights, *times, *origins;
  int32_t* watched;
};

struct Call {
  events::Call process;  // its lanes are the copies, and its steps those of all rounds
  int32_t rounds;
  Ensemble ensemble;
  Features features;
  Score score;
  Limits limits;
  Redraw redraw;
  Trail trail;
};

// Runs a stretch of rounds. False if there is no memory for it.
using Stretch = bool(const Call& call);

}  // namespace jaxqueue::splitting

namespace jaxqueue {
namespace portable {
splitting::Stretch split_stretch;
}
namespace avx2 {
splitting::Stretch split_stretch;
}
namespace avx512 {
splitting::Stretch split_stretch;
}
}  // namespace jaxqueue
