// The replications of a call, one after another on a CPU. Compiled once for each instruction set, for the draws' sake.
#include <stdlib.h>

#include "../stages.h"
#include "replication.h"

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
    if (__builtin_expect(position - ahead.first >= ahead.count, 0)) refill(ahead, streams, law, kind, purpose, position);
    return ahead.values[position - ahead.first];
  }

  __attribute__((noinline)) static void refill(Drawn& ahead, const Streams& streams, const QuantileTable* law,
                                               int32_t kind, Purpose purpose, uint32_t position) {
    const uint32_t key[2] = {streams.keys[2 * purpose], streams.keys[2 * purpose + 1] + kind};
    Row<uint32_t, kAhead> replications, positions;
    Row<float, kAhead> hazards;
    for (int i = 0; i < kAhead; ++i) replications[i] = streams.replication, positions[i] = position + i;
    exponentials(key, replications, positions, hazards);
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

bool step_events(const Call& call) {
  const int32_t streams = call.sizes.classes * kPurposes;
  const uintptr_t bytes = Workspace(call.sizes, nullptr).bytes;
  char* block = static_cast<char*>(malloc(bytes + streams * sizeof(Drawn)));
  if (!block) return false;
  const Workspace work(call.sizes, block);
  Drawn* drawn = reinterpret_cast<Drawn*>(block + bytes);
  for (int64_t lane = 0; lane < call.sizes.lanes; ++lane) {
    if (call.sizes.steps < kLeastStepsAhead * call.sizes.classes) {
      Replication<SingleDraws>(call, lane, work, {}).run();
      continue;
    }
    for (int32_t i = 0; i < streams; ++i) drawn[i].first = drawn[i].count = 0;
    Replication<DrawsAhead>(call, lane, work, {drawn}).run();
  }
  free(block);
  return true;
}

}  // namespace jaxqueue::JQ_ISA
