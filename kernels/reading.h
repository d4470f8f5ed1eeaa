// Each kernel's call, from the buffers and `sizes` in the order that its Python function passes them.
#pragma once

#include "calls.h"
#include "reader.h"

namespace jaxqueue {

// A handler's attribute. An entry that is missing reads as 0, and the buffers then do not fit.
struct Sizes {
  ffi::Span<const int32_t> all;
  int64_t operator[](size_t i) const { return i < all.size() ? all[i] : 0; }
};

inline void fill(DrawCall& call, Reader& read, Sizes sizes) {
  const int64_t count = sizes[0], width = sizes[1];
  call = {read.quantile_table(),
          read.in<uint32_t>(2),
          {read.in<uint32_t>(width), width, read.in<uint32_t>(1), count},
          read.out<float>(count * width)};
}

template <class T>
Residuals<T> read_residuals(Reader& read, int64_t rows, int64_t width) {
  return {read.in<T>(rows * width), read.out<T>(rows * width), rows};
}

template <class T>
CustomerBlock<T> read_customers(Reader& read, int64_t count, int64_t width) {
  return {read.in<T>(count * width), read.in<T>(count * width), read.out<T>(count * width), count, width};
}

template <class T>
void fill(AdmitCall<T>& call, Reader& read, Sizes sizes) {
  const int64_t count = sizes[0], width = sizes[1];
  call.servers = read_residuals<T>(read, sizes[2], width);
  call.places = read_residuals<T>(read, sizes[3], width);
  call.customers = read_customers<T>(read, count, width);
  call.is_bounded = sizes[4];
  call.patiences = sizes[5] ? read.in<T>(count * width) : nullptr;
}

template <class T>
void fill(OverlapCall<T>& call, Reader& read, Sizes sizes) {
  const int64_t count = sizes[0], width = sizes[1];
  call = {read_residuals<T>(read, sizes[2], width), read_customers<T>(read, count, width)};
}

inline TiltedLaws read_tilted_laws(Reader& read, int64_t width) {
  const uint32_t* keys = read.in<uint32_t>(2 * kStreams);
  const uint32_t* replications = read.in<uint32_t>(width);
  return {read.aim(), read.quantile_table(), read.quantile_table(), read.in<float>(1), keys, replications, width};
}

inline void fill(PastCall& call, Reader& read, Sizes sizes) {
  const int64_t width = sizes[0];
  call.laws = read_tilted_laws(read, width);
  call.first = read.in<uint32_t>(1);
  call.age_before = read.in<float>(width);
  call.cell_before = read.in<int32_t>(width);
  call.needed_before = read.in<float>(width);
  call.age = read.out<float>(width);
  call.cell = read.out<int32_t>(width);
  for (float** each : {&call.needed, &call.log_ratio}) *each = read.out<float>(width);
  for (float** each : {&call.services, &call.gaps, &call.ages, &call.hazards, &call.thresholds, &call.gap_hazards}) {
    *each = read.out<float>(kBlock * width);
  }
}

inline void fill(LossCall& call, Reader& read, Sizes sizes) {
  const int64_t width = sizes[0];
  call.capacity = sizes[1];
  call.laws = read_tilted_laws(read, width);
  for (const float** each : {&call.equilibrium_hazards, &call.equilibrium_slopes}) *each = read.in<float>();
  call.start = read.start();
  for (const float** each : {&call.wanted, &call.penalty}) *each = read.in<float>(1);
  for (const int32_t** each : {&call.blocks, &call.lead_blocks, &call.window}) *each = read.in<int32_t>(1);
  call.log_ratios = read.out<float>((call.capacity + 1) * width);
  for (float** each : {&call.readings, &call.start_ages}) *each = read.out<float>(width);
}

inline void fill(PlainCall& call, Reader& read, Sizes sizes) {
  call.width = sizes[0];
  call.step_size = sizes[1];
  call.reading_count = sizes[2];
  call.place_rows = sizes[3];
  call.is_bounded = sizes[4];
  call.is_impatient = sizes[5];
  call.keys = read.in<uint32_t>(2 * kStreams);
  call.replications = read.in<uint32_t>(call.width);
  call.gaps = read.quantile_table();
  call.services = read.quantile_table();
  if (call.is_impatient) call.patiences = read.quantile_table();
  call.start = read.start();
  call.places = read.in<int32_t>(1);
  call.edges = read.in<int32_t>(kParts + 1);
  call.readings = read.in<int32_t>(call.reading_count);
  call.thresholds = read.in<float>(call.reading_count);
  call.sums = read.out<float>(kParts * call.reading_count * call.width);
}

}  // namespace jaxqueue
