// QuantileTable.draw of jaxqueue/engine/quantiles.py.
#include "launch.h"
#include "stages.h"

namespace jaxqueue::JQ_ISA {
namespace {

// Draws do not depend on each other, so a group is a run of the flat array, and a thread takes a single draw.
template <>
struct Kernel<DrawCall> {
  static constexpr int kGroup = kIsThread ? 1 : 256;
  static JQ_INLINE int64_t total(const DrawCall& call) { return call.positions.count * call.positions.width; }
  static int64_t scratch_bytes(const DrawCall&) { return 0; }

  static JQ_INLINE void run(const DrawCall& call, int64_t first, Scratch) {
    const int64_t width = call.positions.width;
    const uint32_t* __restrict replications = call.positions.replications;
    Row<uint32_t, kGroup> xs, ys;
    int64_t column = first % width;
    uint32_t position = *call.positions.first + first / width;
    if constexpr (kGroup == 1) {
      xs[0] = replications[column], ys[0] = position;
    } else {
      for (int64_t filled = 0; filled < kGroup; column = 0, ++position) {
        const int64_t run = kGroup - filled < width - column ? kGroup - filled : width - column;
        for (int64_t i = 0; i < run; ++i) xs.values[filled + i] = replications[column + i];
        for (int64_t i = 0; i < run; ++i) ys.values[filled + i] = position;
        filled += run;
      }
    }
    Row<float, kGroup> hazards, spare;
    exponentials(call.key, xs, ys, hazards);
    if (kGroup == 1 || first + kGroup <= total(call)) return quantiles(call.table, hazards, call.times + first);
    quantiles(call.table, hazards, spare.values);
    spare.store(call.times, first, total(call));
  }
};

}  // namespace

JQ_PROVIDE(DrawCall);

}  // namespace jaxqueue::JQ_ISA
