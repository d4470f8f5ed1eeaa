// Drawing ahead in vectors, for a CPU. Compiled once for each instruction set.
#pragma once

#include "../stages.h"
#include "draws.h"

namespace jaxqueue::JQ_ISA {
namespace {

using namespace events;

constexpr int kAhead = 128;

// Calls shorter than this, for each class, would leave most of what they drew ahead unused.
constexpr int kLeastStepsAhead = 32;

struct Drawn {
  uint32_t first, count;
  float values[kAhead];
};

// Draws a stream's next values together, in vectors, which is several times faster than one by one.
struct DrawsAhead {
  Drawn* drawn;  // for each class and purpose

  JQ_INLINE float operator()(const Streams& streams, const QuantileTable* law, int32_t kind, Purpose purpose,
                             uint32_t position) const {
    Drawn& ahead = drawn[kind * kPurposes + purpose];
    if (__builtin_expect(position - ahead.first >= ahead.count, 0))
      refill(ahead, streams, law, kind, purpose, position);
    return ahead.values[position - ahead.first];
  }

  __attribute__((noinline)) static void refill(Drawn& ahead, const Streams& streams, const QuantileTable* law,
                                               int32_t kind, Purpose purpose, uint32_t position) {
    Row<uint32_t, kAhead> replications, positions;
    Row<float, kAhead> hazards;
    for (int i = 0; i < kAhead; ++i) replications[i] = streams.replication, positions[i] = position + i;
    exponentials(streams.key(kind, purpose).values, replications, positions, hazards);
    if (law) {
      quantiles(*law, hazards, ahead.values);
    } else {
      memcpy(ahead.values, hazards.values, sizeof ahead.values);
    }
    ahead.first = position;
    ahead.count = kAhead;
  }
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
