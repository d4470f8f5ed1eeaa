// Random draws and arrivals from outside in one replication: jaxqueue/process/events/sources.py.
#pragma once

#include "draws.h"
#include "heap.h"
#include "workspace.h"

namespace jaxqueue::events {
namespace {

JQ_INLINE Ticks duration(float units) { return llrintf((units < kLongest ? units : kLongest) * kTicksInUnit); }
JQ_INLINE float units_of(Ticks ticks) { return static_cast<float>(ticks) * (1 / kTicksInUnit); }

JQ_INLINE int32_t choose(const float* edges, int32_t count, float hazard) {
  int32_t choice = 0;
  for (int32_t i = 0; i < count; ++i) choice += hazard >= edges[i];
  return choice;
}

// `Draws` is `SingleDraws`, or anything that gives the same values faster.
template <class Draws>
class Arrivals {
 public:
  JQ_INLINE Arrivals(const Call& call, int64_t lane, Class* classes, Draws draws)
      : sizes_(call.sizes),
        tables_(call.tables),
        sources_(call.state.sources),
        streams_{call.state.keys + lane * 2 * kPurposes, call.state.replication[lane]},
        first_(lane * call.sizes.classes),
        classes_(classes),
        draws_(draws) {}

  JQ_INLINE Ticks due(int32_t kind) const { return sources_.due[first_ + kind]; }
  JQ_INLINE Ticks phase_due(int32_t kind) const { return sources_.phase_due[first_ + kind]; }

  // From the class's law for a purpose, or a standard exponential if it has none.
  JQ_INLINE float draw(int32_t kind, Purpose purpose) { return at(kind, purpose, classes_[kind].drawn[purpose]++); }

  JQ_INLINE float at(int32_t kind, Purpose purpose, uint32_t position) {
    return draws_(streams_, classes_[kind].laws[purpose], kind, purpose, position);
  }

  JQ_INLINE Ticks service(int32_t kind, uint32_t position) {
    return duration(at(kind, kService, position) * tables_.service_stretch[phase_entry(kind)]);
  }

  // A stay is `kNever` only at time 0, so the sum is too.
  JQ_INLINE void change_phase(int32_t kind, Ticks now) {
    int32_t& phase = sources_.phase[first_ + kind];
    Ticks stay = tables_.phase_width[kind];
    if (tables_.is_chain[kind]) {
      const float* edges = tables_.phase_edges + (kind * sizes_.stays + phase) * sizes_.phase_edges;
      phase = choose(edges, sizes_.phase_edges, draw(kind, kPhase));
      stay = duration(draw(kind, kPhase) * tables_.mean_stays[kind * sizes_.stays + phase]);
    } else {
      phase = (phase + 1) % tables_.phases[kind];
    }
    sources_.phase_since.set(first_ + kind, now);
    sources_.phase_due.set(first_ + kind, now + stay);
    set_gap(kind, now);
  }

  // The service and patience in the row of a trace. Each is `kNever` if it is to be drawn.
  JQ_INLINE void read_trace(int32_t kind, Ticks& service, Ticks& patience) const {
    if (!tables_.trace_rows[kind]) return;
    const int64_t row = tables_.first_row[kind] + sources_.row[first_ + kind];
    service = tables_.trace_service[row];
    patience = tables_.trace_patience[row];
  }

  // Returns when the next customer is due.
  JQ_INLINE Ticks count_arrival(int32_t kind, Ticks now) {
    if (classes_[kind].laws[kBatch]) {
      int32_t& left = sources_.batch_left[first_ + kind];
      if (!left) left = static_cast<int32_t>(rintf(draw(kind, kBatch)));
      if (--left) return now;
    }
    return set_gap(kind, now);
  }

 private:
  JQ_INLINE int32_t phase_entry(int32_t kind) const { return kind * sizes_.phases + sources_.phase[first_ + kind]; }

  JQ_INLINE Ticks set_gap(int32_t kind, Ticks now) {
    const float slowness = tables_.slowness[phase_entry(kind)];
    const Ticks due = now + (tables_.trace_rows[kind] ? next_row(kind) : duration(draw(kind, kGap) * slowness));
    sources_.since.set(first_ + kind, now);
    sources_.due.set(first_ + kind, due);
    return due;
  }

  JQ_INLINE Ticks next_row(int32_t kind) {
    int32_t& row = sources_.row[first_ + kind];
    int32_t& left = sources_.block_left[first_ + kind];
    const Ticks gap = tables_.trace_gap[tables_.first_row[kind] + row];
    if (left) {
      row = row + 1 < tables_.trace_rows[kind] ? row + 1 : 0;
      --left;
    } else {
      const uint32_t high = streams_.word(kind, kGap, classes_[kind].drawn[kGap]++);
      const int64_t block = tables_.first_block[kind] + high % tables_.trace_blocks[kind];
      row = tables_.block_row[block];
      left = tables_.block_length[block] - 1;
    }
    return gap;
  }

  const Sizes& sizes_;
  const NetworkTables& tables_;
  const Sources& sources_;
  const Streams streams_;
  const int64_t first_;
  Class* const classes_;
  Draws draws_;
};

}  // namespace
}  // namespace jaxqueue::events
