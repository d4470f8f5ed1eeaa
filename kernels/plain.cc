// A whole replication of plain simulation, as jaxqueue/methods/plain/program.py defines it.
#include "launch.h"
#include "start.h"

namespace jaxqueue::JQ_ISA {
namespace {

// record_of of process/step.py, with 1 and 0 for yes and no.
struct Record {
  Vector gap, service, wait, lost, abandoned, served;

  JQ_INLINE Record(Vector offered, Vector service, Vector gap, Vector patience) : gap(gap), service(service) {
    const Vector zero = {}, never = zero + Lanes<float>::kInfinity;
    const Vector joined = offered < never ? offered : zero;
    wait = lesser(joined, patience);
    lost = 1 - ones_where_above(never, offered);
    abandoned = ones_where_above(joined, patience);
    served = 1 - lost - abandoned;
  }

  JQ_INLINE Vector response() const { return wait + served * service; }
};

// A run of customers, and the waits that they were offered.
struct Outcomes {
  const Draws<>::Run &gaps, &services, &patiences, &offered;
  bool is_impatient;

  JQ_INLINE Vector patience(int i) const { return is_impatient ? patiences.vector(i) : Vector{} + Lanes<float>::kInfinity; }

  template <class Read>
  JQ_INLINE Vector sum(Read read) const {
    Vector total = {};
    JQ_UNROLL(2)
    for (int i = 0; i < kRun * kLanes; i += kLanes) {
      total += read(Record(offered.vector(i), services.vector(i), gaps.vector(i), patience(i)));
    }
    return total;
  }

  // Of each metric's own `read`.
  JQ_INLINE Vector sum(Reading reading, float threshold) const {
    const Vector zero = {}, t = zero + threshold;
    switch (reading) {
      case Reading::kGap:
        return sum([](const Record& record) { return record.gap; });
      case Reading::kUnserved:
        return sum([](const Record& record) { return record.lost + record.abandoned; });
      case Reading::kServed:
        return sum([](const Record& record) { return record.served; });
      case Reading::kLost:
        return sum([](const Record& record) { return record.lost; });
      case Reading::kAbandoned:
        return sum([](const Record& record) { return record.abandoned; });
      case Reading::kWait:
        return sum([](const Record& record) { return record.wait; });
      case Reading::kResponse:
        return sum([](const Record& record) { return record.response(); });
      case Reading::kServiceGiven:
        return sum([](const Record& record) { return record.served * record.service; });
      case Reading::kWaitAbove:
        return sum([&](const Record& record) { return ones_where_above(record.wait, t); });
      case Reading::kResponseAbove:
        return sum([&](const Record& record) { return ones_where_above(record.response(), t); });
      case Reading::kServedInTime:
        return sum([&](const Record& record) { return record.wait > t ? zero : record.served; });
      default:
        return sum([&](const Record& record) { return record.wait > t ? zero + 1 : 1 - record.served; });
    }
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
