// What each kernel is given. The Python function named beside it defines what it computes.
//
// Every pointer is to the memory of the device that runs it, so only the kernel may look behind one. Arrays have the
// replications as their last axis.
#pragma once

#include <cstddef>

#include "tables.h"

namespace jaxqueue {

// BLOCK of process/blocks.py.
constexpr int32_t kBlock = 64;

// The rows of an array of keys: Stream of engine/streams.py.
enum Stream : int32_t { kGaps, kServices, kPatiences, kStart, kPhases, kStreams };

// QuantileTable.draw of engine/quantiles.py.
struct DrawCall {
  QuantileTable table;
  const uint32_t* key;
  Positions positions;
  float* times;
};

// A sorted array of residual times for each replication.
template <class T>
struct Residuals {
  const T* before;
  T* after;  // may be `before`
  int64_t rows;
};

// A gap is the time from that customer to the next.
template <class T>
struct CustomerBlock {
  const T *gaps, *durations;
  T* seen;  // the one number that each customer reports
  int64_t count, width;
};

// admit_block of process/blocks.py.
template <class T>
struct AdmitCall {
  Residuals<T> servers, places;
  CustomerBlock<T> customers;
  const T* patiences;  // null when nobody abandons
  bool is_bounded;
};

// overlap_block of process/blocks.py.
template <class T>
struct OverlapCall {
  Residuals<T> longest;
  CustomerBlock<T> customers;
};

// The laws and random numbers of a tilted past.
struct TiltedLaws {
  Aim aim;
  QuantileTable gaps, services;
  const float* lasting;
  const uint32_t *keys, *replications;
  int64_t width;
};

// draw_block of methods/tilted/block.py.
struct PastCall {
  TiltedLaws laws;
  const uint32_t* first;
  const float* age_before;
  const int32_t* cell_before;
  const float* needed_before;
  float* age;
  int32_t* cell;
  float *needed, *log_ratio;
  float *services, *gaps, *ages, *hazards, *thresholds, *gap_hazards;  // a row for each customer
};

// LossProgram.defined of methods/tilted/loss.py.
struct LossCall {
  TiltedLaws laws;
  const float *equilibrium_hazards, *equilibrium_slopes;
  EquilibriumStart start;
  const float *wanted, *penalty;
  const int32_t *blocks, *lead_blocks, *window;
  int64_t capacity;   // at least `blocks`
  float* log_ratios;  // a row for each block of the capacity, and one for the start
  float *readings, *start_ages;
};

// Reading of methods/plain/fused.py.
enum class Reading : int32_t {
  kGap,
  kUnserved,
  kServed,
  kLost,
  kAbandoned,
  kWait,
  kResponse,
  kServiceGiven,
  kWaitAbove,
  kResponseAbove,
  kServedInTime,
  kLateOrUnserved,
};

// Parts of methods/plain/program.py.
constexpr int kParts = 3;

// PlainProgram.run of methods/plain/program.py, for independent customers at one station.
struct PlainCall {
  const uint32_t *keys, *replications;
  int64_t width;
  QuantileTable gaps, services, patiences;
  EquilibriumStart start;
  const int32_t* places;
  int32_t place_rows;  // at least `places`
  bool is_bounded, is_impatient;
  const int32_t* edges;  // of the parts, in steps
  int32_t step_size, reading_count;
  const int32_t* readings;
  const float* thresholds;  // one for each reading
  float* sums;              // [parts, readings, replications]
};

// Where a call runs. What it hands out lasts until the call has ended.
class Device {
 public:
  // Aligned for any vector. Null if there is no room.
  virtual void* allocate(size_t bytes) = 0;

  // These bytes of the host's, where a kernel can read them. Null if there is no room.
  virtual const void* place(const void* bytes, size_t count) = 0;

  void* stream = nullptr;  // CUDA's
};

constexpr size_t kAlignment = 64;

// Runs `count` calls of one shape, and returns null or what went wrong. launch.h defines it for each instruction set.
#define JQ_DECLARE_LAUNCH(name)                                      \
  namespace name {                                                   \
  template <class Call>                                              \
  const char* run(const Call* calls, int64_t count, Device& device); \
  }

JQ_DECLARE_LAUNCH(portable)
JQ_DECLARE_LAUNCH(avx2)
JQ_DECLARE_LAUNCH(avx512)
JQ_DECLARE_LAUNCH(thread)

}  // namespace jaxqueue
