// The tilted past: one block of it, as methods/tilted/block.py defines it, and a whole replication of loss.py.
#include "backward.h"
#include "launch.h"
#include "start.h"

namespace jaxqueue::JQ_ISA {
namespace {

template <>
struct Kernel<PastCall> {
  static constexpr int kGroup = N;
  static int64_t total(const PastCall& call) { return call.laws.width; }
  static int64_t scratch_bytes(const PastCall&) { return 0; }

  static JQ_INLINE void run(const PastCall& call, int64_t first, Scratch) {
    const int64_t width = call.laws.width;
    Backward past(call.laws, first);
    past.ages.load(call.age_before, first, width);
    past.cells.index.load(call.cell_before, first, width);
    past.needed.load(call.needed_before, first, width);
    past.begin_block();
    for (int32_t row = kBlock - 1; row >= 0; --row) {
      past.draw_tilted(*call.first + row);
      past.services.store(call.services + row * width, first, width);
      past.gaps.store(call.gaps + row * width, first, width);
      past.ages.store(call.ages + row * width, first, width);
      past.hazards.store(call.hazards + row * width, first, width);
      past.thresholds.store(call.thresholds + row * width, first, width);
      past.gap_hazards.store(call.gap_hazards + row * width, first, width);
    }
    past.ages.store(call.age, first, width);
    past.cells.index.store(call.cell, first, width);
    past.needed.store(call.needed, first, width);
    past.log_ratios.store(call.log_ratio, first, width);
  }
};

struct Arrival {
  Vector service, gap;
};

// StoredPast of past.py: stored customers where they were tilted, and plain ones before and after.
class StoredPast {
 public:
  // `stored` has a service and a gap for each tilted customer, the latest first.
  JQ_INLINE StoredPast(const LossCall& call, const LaneStreams& streams, Rows<Vector> stored)
      : position(-(*call.blocks + *call.lead_blocks) * kBlock),
        tilted_(*call.blocks * kBlock),
        stored_(stored),
        services_(streams, kServices, position, &call.laws.services),
        gaps_(streams, kGaps, position, &call.laws.gaps) {}

  JQ_INLINE Arrival next() {
    const int32_t back = -1 - position++;
    if (back >= 0 && back < tilted_) return {stored_[2 * back], stored_[2 * back + 1]};
    if (back == -1) services_.move_to(0), gaps_.move_to(0);
    return {services_.next(), gaps_.next()};
  }

  int32_t position;  // of the next customer

 private:
  const int32_t tilted_;
  const Rows<Vector> stored_;
  Draws<> services_, gaps_;
};

// A group goes back together. Then each of its vectors in turn gets its start, and runs forward.
template <>
struct Kernel<LossCall> {
  static constexpr int kGroup = N;
  static int64_t total(const LossCall& call) { return call.laws.width; }

  static int64_t scratch_bytes(const LossCall& call) {
    const int64_t vectors = ((total(call) < N ? total(call) : N) + kLanes - 1) / kLanes;
    return (2 * scratch_rows(call.start.rows) + vectors * stored_rows(call)) * sizeof(Vector);
  }

  static JQ_INLINE int64_t stored_rows(const LossCall& call) { return 2 * call.capacity * kBlock; }

  static JQ_INLINE void run(const LossCall& call, int64_t first, Scratch scratch) {
    const int64_t width = call.laws.width;
    const int used = N == 1 || width - first >= N ? N : width - first;
    const Rows<Vector> arrays = scratch.rows<Vector>(), stored = arrays + 2 * scratch_rows(call.start.rows);
    Backward past(call.laws, first);
    go_back(call, past, first, used, stored);
    past.ages.store(call.start_ages, first, width);

    Floats hazards, slopes;
    gather(call.equilibrium_hazards, past.cells.index, hazards);
    gather(call.equilibrium_slopes, past.cells.index, slopes);
    for (int i = 0; i < N; ++i) hazards[i] += slopes[i] * (past.ages[i] - past.cells.ages[i]);
    for (int i = 0; i < used; i += kLanes) {
      const Vector needed = *call.lead_blocks ? Vector{} : past.needed.vector(i);
      const Rows<Vector> own = stored + i / kLanes * stored_rows(call);
      go_forward(call, first + i, past.ages.vector(i), hazards.vector(i), needed, own, arrays);
    }
  }

  // draw_past of past.py, but for the start.
  static JQ_INLINE void go_back(const LossCall& call, Backward& past, int64_t first, int used, Rows<Vector> stored) {
    const int64_t width = call.laws.width;
    const int32_t blocks = *call.blocks;
    for (int i = 0; i < N; ++i) past.ages[i] = 0, past.cells.index[i] = 0, past.needed[i] = *call.wanted;
    for (int32_t block = 0; block < blocks; ++block) {
      past.begin_block();
      for (int32_t back = block * kBlock; back < (block + 1) * kBlock; ++back) {
        // A thread that took the short cut alone would only make its warp run both.
        !kIsThread&& past.is_over ? past.draw_untilted(-1 - back) : past.draw_tilted(-1 - back);
        for (int i = 0; i < used; i += kLanes) {
          const Rows<Vector> own = stored + i / kLanes * stored_rows(call) + 2 * back;
          own[0] = past.services.vector(i);
          own[1] = past.gaps.vector(i);
        }
      }
      past.log_ratios.store(call.log_ratios + block * width, first, width);
    }
    for (int64_t block = blocks; block < call.capacity; ++block) {
      Floats{}.store(call.log_ratios + block * width, first, width);
    }
    find_cells(call.laws.aim.service.cell_of, past.ages, past.cells.index);
    past.cells.read(call.laws.aim);
  }

  static JQ_APART void go_forward(const LossCall& call, int64_t first, Vector age, Vector hazard, Vector needed,
                                  Rows<Vector> stored, Rows<Vector> arrays) {
    const Lanes<float> lanes{first, call.laws.width};
    const LaneStreams streams{call.laws.keys, Lanes<uint32_t>{first, lanes.stride}.load(call.laws.replications, 0)};
    const Vector zero = {}, one = zero + 1;
    const int32_t window = *call.window, server_count = *call.start.servers;
    StoredPast past(call, streams, stored);

    auto server_levels = Levels<float>::idle(arrays, server_count, server_count - past.position);
    SortedRows<float> servers(server_levels);
    const Vector time = age + *call.laws.lasting;
    const TiltedStart start = join_tilted(call.start, streams, time, hazard, needed, *call.penalty, servers);
    lanes.store(call.log_ratios, call.capacity, start.log_ratio);
    servers.flush();

    // Until somebody is lost, the longest services of all customers are the servers' own, so one array does for both.
    while (past.position < -window && !any_above(servers.first(), zero)) {
      const Arrival arrival = past.next();
      servers.replace_first(arrival.service);
      servers.age(arrival.gap);
    }
    servers.flush();
    Levels<float> longest_levels(arrays + scratch_rows(call.start.rows), server_count, window - past.position,
                                 [&](int64_t j) { return arrays[j]; });
    SortedRows<float> longest(longest_levels);

    const auto before_now = [window](float hazard) {
      const int32_t count = static_cast<int32_t>(Exponential(-hazard).value() * window);
      return static_cast<float>(count < window ? count : window - 1);
    };
    const Vector opens = -each_lane(before_now, start_exponential(streams, kFirstFree));
    const Vector closes = opens + static_cast<float>(window);
    Vector lost = {}, crowded = {};
    for (Vector position = zero + static_cast<float>(past.position); any_above(closes, position); position += 1) {
      Vector is_lost = ones_where_above(servers.first(), zero), is_crowded = ones_where_above(longest.first(), zero);
      // Rounding can make the two passes disagree on whether time 0 is crowded. The backward one decides.
      if (past.position == 0) is_lost += one - is_crowded, is_crowded = one;
      const Vector is_inside = position >= opens ? ones_where_above(closes, position) : zero;
      lost += is_inside * is_lost;
      crowded += is_inside * is_crowded;
      const Arrival arrival = past.next();
      admit(servers, servers, true, false, arrival.service, false, zero);
      longest.replace_first(arrival.service);
      servers.age(arrival.gap);
      longest.age(arrival.gap);
    }
    lanes.store(call.readings, 0, start.shortfall > zero ? zero : lost / crowded);
  }
};

}  // namespace

JQ_PROVIDE(PastCall);
JQ_PROVIDE(LossCall);

}  // namespace jaxqueue::JQ_ISA
