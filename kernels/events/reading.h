// The buffers of an XLA call as views: the leaves of State, NetworkTables and Event, in their order.
#pragma once

#include <type_traits>

#include "../reader.h"
#include "views.h"

namespace jaxqueue::events {
namespace {

// Points each field at the next buffer, which must have `count` entries.
template <class Take>
struct Fields {
  Take take;

  template <class... Each>
  void operator()(int64_t count, Each&... fields) const {
    (one(count, fields), ...);
  }

  template <class T>
  void one(int64_t count, T*& field) const {
    field = take(std::remove_const_t<T>{}, count);
  }

  void one(int64_t count, Times& field) const { (*this)(count, field.whole, field.fraction); }
};

template <class Take>
Fields(Take) -> Fields<Take>;

// The state is changed in place: each result is its argument.
inline State read_state(Reader& read, const Sizes& sizes) {
  const Fields next{[&](auto type, int64_t count) {
    read.in<decltype(type)>(count * sizes.lanes);
    return read.out<decltype(type)>(count * sizes.lanes);
  }};
  State state;
  auto& [status, kind, number, order, held, waited, entered, arrived, since, service, due] = state.customers;
  next(sizes.rows, status, kind, number, order, held, waited, entered, arrived, since, service, due);
  Sources& sources = state.sources;
  next(sizes.classes, sources.phase, sources.batch_left, sources.row, sources.block_left);
  next(sizes.classes * kPurposes, sources.drawn);
  next(sizes.classes, sources.since, sources.due, sources.phase_since, sources.phase_due);
  next(sizes.stations, state.stations.busy, state.stations.waiting, state.stations.shift, state.stations.shift_due);
  next(1, state.now, state.alarm, state.calling, state.orders, state.numbers, state.is_full);
  next(2 * kPurposes, state.keys);
  next(1, state.replication);
  return state;
}

inline NetworkTables read_tables(Reader& read, const Sizes& sizes) {
  constexpr int64_t kAny = -1;
  const Fields next{[&](auto type, int64_t count) {
    return const_cast<decltype(type)*>(read.in<decltype(type)>(count));
  }};
  const int64_t classes = sizes.classes;
  NetworkTables tables;
  next(sizes.stations * sizes.shifts, tables.servers);
  next(sizes.stations, tables.shifts, tables.shift_width, tables.overtime, tables.room);
  next(classes * sizes.stations, tables.needs);
  next(classes, tables.home, tables.reserve, tables.priority);
  next(classes * kPurposes, tables.law_of);
  next(classes * kOutcomes * sizes.successors, tables.successors);
  next(classes * kOutcomes * sizes.route_edges, tables.route_edges);
  next(classes, tables.phases, tables.is_chain, tables.phase_width);
  next(classes * sizes.phases, tables.slowness, tables.service_stretch);
  next(classes * sizes.stays, tables.mean_stays);
  next(classes * sizes.stays * sizes.phase_edges, tables.phase_edges);
  next(classes, tables.trace_rows, tables.first_row, tables.trace_blocks, tables.first_block);
  next(kAny, tables.trace_gap, tables.trace_service, tables.trace_patience, tables.block_row, tables.block_length);
  return tables;
}

// A column that is not wanted comes as an empty array.
inline Events read_events(Reader& read, const Sizes& sizes) {
  const Fields next{[&](auto type, int64_t count) { return read.out_or_null<decltype(type)>(count); }};
  const int64_t count = int64_t{sizes.lanes} * sizes.steps;
  Events events;
  events.code = read.out<int32_t>(count);
  next(count, events.elapsed, events.service, events.wait, events.total_wait, events.total_response, events.number);
  next(count, events.entered, events.arrived, events.since, events.now);
  return events;
}

}  // namespace
}  // namespace jaxqueue::events
