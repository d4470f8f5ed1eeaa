// A whole replication of plain simulation, as jaxqueue/methods/plain/program.py defines it.
#include "launch.h"
#include "record.h"
#include "start.h"

namespace jaxqueue::JQ_ISA {
namespace {

// record_of of process/step.py.
JQ_INLINE Record record_of(Vector offered, Vector service, Vector gap, Vector patience) {
  const Vector zero = {}, never = zero + Lanes<float>::kInfinity;
  const Vector joined = offered < never ? offered : zero, wait = lesser(joined, patience);
  const Vector lost = 1 - ones_where_above(never, offered), abandoned = ones_where_above(joined, patience);
  const Vector served = 1 - lost - abandoned;
  return {gap, service, wait, wait + served * service, lost, abandoned, served};
}

// A run of customers, and the waits that they were offered.
struct Outcomes {
  const Draws<>::Run &gaps, &services, &patiences, &offered;
  bool is_impatient;

  JQ_INLINE Vector patience(int i) const {
    return is_impatient ? patiences.vector(i) : Vector{} + Lanes<float>::kInfinity;
  }

  JQ_INLINE Vector sum(Reading reading, float threshold) const {
    return with_reading(reading, threshold, [&](auto read) {
      Vector total = {};
      JQ_UNROLL(2)
      for (int i = 0; i < kRun * kLanes; i += kLanes) {
        total += read(record_of(offered.vector(i), services.vector(i), gaps.vector(i), patience(i)));
      }
      return total;
    });
  }
};

template <>
struct Kernel<PlainCall> {
  static constexpr int kGroup = kLanes;
  static int64_t total(const PlainCall& call) { return call.width; }

  static int64_t scratch_bytes(const PlainCall& call) {
    return (call.reading_count + scratch_rows(call.start.rows) + scratch_rows(call.place_rows)) * sizeof(Vector);
  }

  static JQ_INLINE void run(const PlainCall& call, int64_t first, Scratch scratch) {
    const Lanes<float> lanes{first, call.width};
    const LaneStreams streams{call.keys, Lanes<uint32_t>{first, call.width}.load(call.replications, 0)};
    const Vector never = Vector{} + Lanes<float>::kInfinity;
    const int32_t count = call.reading_count, step_size = call.step_size;
    const bool is_bounded = call.is_bounded, has_places = call.place_rows, is_impatient = call.is_impatient;
    const int64_t customers = int64_t{call.edges[kParts] - call.edges[0]} * step_size;

    const Rows<Vector> step_sums = scratch.rows<Vector>(), arrays = step_sums + count;
    auto server_levels = Levels<float>::idle(arrays, *call.start.servers, customers);
    auto place_levels = Levels<float>::idle(arrays + scratch_rows(call.start.rows), *call.places, customers);
    SortedRows<float> servers(server_levels), places(place_levels);
    join_leaving(call.start, streams, never, servers);
    servers.flush();

    const uint32_t position = static_cast<uint32_t>(call.edges[0]) * step_size;
    Draws<> gaps(streams, kGaps, position, &call.gaps), services(streams, kServices, position, &call.services);
    Draws<> patiences(streams, kPatiences, position, &call.patiences);
    for (int32_t part = 0; part < kParts; ++part) {
      float* sums = call.sums + part * count * call.width;
      for (int32_t row = 0; row < count; ++row) lanes.store(sums, row, Vector{});
      for (int32_t step = call.edges[part]; step < call.edges[part + 1]; ++step) {
        // Each step is summed apart, so that float32 does not round a reading away against a long sum.
        for (int32_t row = 0; row < count; ++row) step_sums[row] = Vector{};
        for (int32_t done = 0; done < step_size; done += kRun) {
          const auto &run_gaps = gaps.next_run(), &run_services = services.next_run();
          if (is_impatient) patiences.next_run();
          Draws<>::Run offered;
          const Outcomes run{run_gaps, run_services, patiences.latest_run(), offered, is_impatient};
          const auto step_through = [&](bool has_places) __attribute__((always_inline)) {
            JQ_UNROLL(1)
            for (int i = 0; i < kRun * kLanes; i += kLanes) {
              const Vector service = run_services.vector(i);
              offered.set(i, admit(servers, places, is_bounded, has_places, service, is_impatient, run.patience(i)));
              servers.age(run_gaps.vector(i));
              if (has_places) places.age(run_gaps.vector(i));
            }
          };
          // A CPU gets a loop for each case, so that the one array's tip can stay in registers.
          kIsThread || has_places ? step_through(has_places) : step_through(false);
          JQ_UNROLL(1)
          for (int32_t row = 0; row < count; ++row) {
            step_sums[row] += run.sum(static_cast<Reading>(call.readings[row]), call.thresholds[row]);
          }
        }
        for (int32_t row = 0; row < count; ++row) lanes.store(sums, row, lanes.load(sums, row) + step_sums[row]);
      }
    }
  }
};

}  // namespace

JQ_PROVIDE(PlainCall);

}  // namespace jaxqueue::JQ_ISA
