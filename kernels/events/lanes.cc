// The replications of a call, one after another on a CPU. Compiled once for each instruction set, for the draws' sake.
#include <stdlib.h>

#include "ahead.h"
#include "replication.h"

namespace jaxqueue::JQ_ISA {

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
