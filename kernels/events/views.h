// Views of the arrays of jaxqueue/process/events. The Python class of each name says what its fields mean.
//
// All in this folder that replication.h includes is plain scalar C++ with no library and no allocation, so that nvcc
// compiles it as the code of one thread.
#pragma once

#include <cstdint>

#include "../anywhere.h"
#include "../tables.h"

namespace jaxqueue::events {

using Ticks = int64_t;
constexpr int kTickBits = 23;
constexpr float kTicksInUnit = 1 << kTickBits;
constexpr float kLongest = 1 << 30;
constexpr Ticks kNever = Ticks{INT32_MAX} << kTickBits;
constexpr int32_t kNone = -1;
constexpr int kMostPriorities = 64;

enum Status : int32_t { kFree, kServing, kWaiting, kMoving };
enum Purpose : int32_t { kGap, kService, kPatience, kRoute, kPhase, kBatch, kPurposes };
enum Happening : int32_t { kServed, kLost, kAbandoned, kJoined, kNothing };
enum Ring : int32_t { kShift, kPhaseChange, kFinish, kAbandon, kMove, kArrive, kAlarm };
constexpr int kOutcomes = 3;

struct Times {
  int32_t* whole;
  float* fraction;

  JQ_INLINE Ticks operator[](int64_t i) const {
    return (Ticks{whole[i]} << kTickBits) + static_cast<Ticks>(fraction[i] * kTicksInUnit);
  }
  JQ_INLINE void set(int64_t i, Ticks ticks) const {
    whole[i] = static_cast<int32_t>(ticks >> kTickBits);
    fraction[i] = static_cast<int32_t>(ticks & ((1 << kTickBits) - 1)) / kTicksInUnit;
  }
};

// In the order of `kernel_sizes` in stretch.py.
struct Sizes {
  int32_t lanes, rows, steps, stations, classes, shifts, successors, route_edges, phases, stays, phase_edges, laws;
};

struct NetworkTables {
  const int32_t *servers, *shifts;
  Times shift_width;
  const int32_t *overtime, *room;
  const int32_t *needs, *home, *reserve, *priority, *law_of, *successors;
  const float* route_edges;
  const int32_t *phases, *is_chain;
  Times phase_width;
  const float *slowness, *service_stretch, *mean_stays, *phase_edges;
  const int32_t *trace_rows, *first_row, *trace_blocks, *first_block;
  Times trace_gap, trace_service, trace_patience;
  const int32_t *block_row, *block_length;
  const QuantileTable* laws;
};

// The arrays of a state have the replications as their first axis.
struct Customers {
  int32_t *status, *kind, *number, *order, *held;
  float* waited;
  Times entered, arrived, since, service, due;
};

struct Sources {
  int32_t *phase, *batch_left, *row, *block_left;
  uint32_t* drawn;
  Times since, due, phase_since, phase_due;
};

struct Stations {
  int32_t *busy, *waiting, *shift;
  Times shift_due;
};

struct State {
  Customers customers;
  Sources sources;
  Stations stations;
  Times now, alarm;
  int32_t *calling, *orders, *numbers, *is_full;
  uint32_t *keys, *replication;
};

// Each column is [replications, steps], or null if it is not wanted.
struct Events {
  int32_t* code;
  float *elapsed, *service, *wait, *total_wait, *total_response;
  int32_t* number;
  Times entered, arrived, since, now;
};

struct Call {
  Sizes sizes;
  NetworkTables tables;
  State state;
  Events events;
};

// View of methods/plain/fused_events.py.
enum class View : int32_t { kCustomers, kVisits, kVisitsOverTime, kLevel };

// Every event up to the alarm, read as it happens. The events of `process` have room for one step.
struct TotalsCall {
  Call process;
  int32_t count;  // of observables, each of which has an entry or a row in what follows
  const int32_t *views, *readings;
  const float *thresholds, *weights;
  float *amounts, *counts;
};

}  // namespace jaxqueue::events
