// Drawing along the streams of one vector of replications, for a kernel that runs them from start to end.
#pragma once

#include "calls.h"
#include "stages.h"

namespace jaxqueue::JQ_ISA {
namespace {

using Vector = Lanes<float>::Vector;
using PerLane = Row<float, kLanes>;

JQ_INLINE Vector ones_where_above(Vector a, Vector b) { return a > b ? Vector{} + 1 : Vector{}; }

// Applies a function of numbers to each lane.
template <class Function, class... Vectors>
JQ_INLINE Vector each_lane(Function function, Vectors... vectors) {
  PerLane results;
  [&](const auto... rows) {
    for (int i = 0; i < kLanes; ++i) results[i] = function(rows[i]...);
  }(bits_as<PerLane>(vectors)...);
  return results.vector();
}

// Streams of engine/streams.py.
struct LaneStreams {
  const uint32_t* keys;
  Words replications;
};

// The positions that are drawn together, unless few are wanted.
constexpr int kRun = kIsThread ? 1 : 16, kShortRun = kIsThread ? 1 : 4;

// The values of a stream at consecutive positions.
template <int kPositions = kRun>
class Draws {
 public:
  using Run = Row<float, kPositions * kLanes>;

  // With no `law`, standard exponentials. Otherwise its times, given that their cumulative hazard passes any `beyond`.
  JQ_INLINE Draws(const LaneStreams& streams, Stream stream, uint32_t position, const QuantileTable* law = nullptr,
                  const Vector* beyond = nullptr)
      : replications_(streams.replications), beyond_(beyond), key_(streams.keys + 2 * stream), law_(law) {
    move_to(position);
  }

  JQ_INLINE void move_to(uint32_t position) { position_ = position, used_ = kPositions; }

  JQ_INLINE Vector next() {
    if (kIsThread || used_ == kPositions) next_run(), used_ = 0;
    return values_.vector(kLanes * used_++);
  }

  // A vector for each of `kPositions`. It is not for mixing with `next`.
  JQ_APART const Run& next_run() {
    Row<uint32_t, kPositions * kLanes> xs, ys;
    const Words replications = replications_, first = Words{} + position_;
    position_ += kPositions;
    for (uint32_t i = 0; i < kPositions; ++i) xs.set(i * kLanes, replications), ys.set(i * kLanes, first + i);
    Run hazards;
    exponentials(key_, xs, ys, hazards);
    if (beyond_) {
      for (int i = 0; i < kPositions; ++i) hazards.set(i * kLanes, hazards.vector(i * kLanes) + *beyond_);
    }
    law_ ? quantiles(*law_, hazards, values_.values) : void(values_ = hazards);
    return values_;
  }

  JQ_INLINE const Run& latest_run() const { return values_; }

 private:
  Run values_;
  const Words replications_;
  const Vector* const beyond_;
  const uint32_t* const key_;
  const QuantileTable* const law_;
  uint32_t position_;
  int32_t used_;
};

// The standard exponential at one position of the start's stream.
JQ_INLINE Vector start_exponential(const LaneStreams& streams, uint32_t position) {
  return Draws<kShortRun>(streams, kStart, position).next();
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
