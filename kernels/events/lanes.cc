// A stretch of events in each replication of a call. A CPU compiles it for each instruction set, for the draws' sake.
#include "../launch.h"
#include "replication.h"

#if JQ_VECTOR_BYTES > 4
#include "ahead.h"
#endif

namespace jaxqueue::JQ_ISA {
namespace {

template <>
struct Kernel<events::Call> {
  static constexpr int kGroup = 1;
  static int64_t total(const events::Call& call) { return call.sizes.lanes; }

#if JQ_VECTOR_BYTES > 4
  static int64_t scratch_bytes(const Call& call) {
    return Workspace(call.sizes, nullptr).bytes + call.sizes.classes * kPurposes * sizeof(Drawn);
  }

  static void run(const Call& call, int64_t lane, Scratch scratch) {
    const Workspace work(call.sizes, scratch.block());
    if (call.sizes.steps < kLeastStepsAhead * call.sizes.classes) {
      return Replication<SingleDraws>(call, lane, work, {}).run();
    }
    Drawn* drawn = reinterpret_cast<Drawn*>(scratch.block() + work.bytes);
    for (int32_t i = 0; i < call.sizes.classes * kPurposes; ++i) drawn[i].first = drawn[i].count = 0;
    Replication<DrawsAhead>(call, lane, work, {drawn}).run();
  }
#else
  static int64_t scratch_bytes(const events::Call& call) { return events::Workspace(call.sizes, nullptr).bytes; }

  // Threads are at different customers, so interleaving their tables would gain nothing.
  static JQ_INLINE void run(const events::Call& call, int64_t lane, Scratch scratch) {
    events::Replication<events::SingleDraws>(call, lane, events::Workspace(call.sizes, scratch.block()), {}).run();
  }
#endif
};

}  // namespace

JQ_PROVIDE(events::Call);

}  // namespace jaxqueue::JQ_ISA
