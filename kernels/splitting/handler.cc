// The XLA FFI handler of splitting. It reads the buffers in the order of `Splitting._native`.
#include <cstring>
#include <vector>

#include "../events/reading.h"
#include "../levels.h"
#include "views.h"

#pragma GCC visibility push(default)
extern "C" XLA_FFI_Error* JaxqueueSplit(XLA_FFI_CallFrame*);
#pragma GCC visibility pop

namespace jaxqueue::splitting {
namespace {

template <class T>
T* in_place(Reader& read, int64_t count) {
  read.in<T>(count);
  return read.out<T>(count);
}

Ticks read_time(Reader& read) {
  return Times{const_cast<int32_t*>(read.in<int32_t>(1)), const_cast<float*>(read.in<float>(1))}[0];
}

Features read_features(Reader& read, const events::Sizes& sizes) {
  const int64_t classes = sizes.classes;
  return {read.in<float>(classes * kStatuses * kCounts),
          read.in<float>(classes * kAges),
          read.in<float>(classes * (sizes.phases + 1)),
          read.in<int32_t>(classes),
          read.in<int32_t>(classes),
          read.in<int32_t>(classes),
          *read.in<int32_t>(1),
          *read.in<int32_t>(1),
          *read.in<int32_t>(1),
          *read.in<float>(1),
          *read.in<float>(1)};
}

Score read_score(Reader& read) {
  return {read.in<float>(kFeatures),  read.in<float>(kFeatures), read.in<int32_t>(kFeatures), read.in<int32_t>(kFeatures),
          read.in<float>(kMostNodes), read.in<int32_t>(kBins),   read.in<float>(kBins),      *read.in<float>(1)};
}

Trail read_trail(Reader& read, int64_t count) {
  return {read.out<float>(count * kFeatures),
          read.out<float>(count),
          read.out<int32_t>(count),
          read.out<float>(count),
          read.out<float>(count),
          read.out<float>(count),
          read.out<int32_t>(count)};
}

ffi::Error Split(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Span<const int32_t> listed,
                 int32_t rounds, int32_t level) {
  if (listed.size() * sizeof(int32_t) != sizeof(events::Sizes)) return mismatch();
  Reader read(arguments, results);
  Call call;
  events::Sizes& sizes = call.process.sizes;
  std::memcpy(&sizes, listed.begin(), sizeof sizes);
  call.rounds = rounds;
  call.process.state = events::read_state(read, sizes);
  call.ensemble = {in_place<float>(read, sizes.lanes), in_place<float>(read, sizes.lanes), in_place<uint32_t>(read, 1),
                   in_place<uint32_t>(read, 4)};
  call.process.tables = events::read_tables(read, sizes);
  call.features = read_features(read, sizes);
  call.score = read_score(read);
  call.limits = {read_time(read), read_time(read), *read.in<float>(1), *read.in<int32_t>(1)};
  call.redraw = {read.in<int32_t>(sizes.classes * events::kPurposes), *read.in<int32_t>(1), nullptr};
  std::vector<QuantileTable> laws;
  std::vector<AgeTable> ages;
  for (int32_t law = 0; law < sizes.laws; ++law) laws.push_back(read.quantile_table());
  for (int32_t law = 0; law < sizes.laws; ++law) {
    ages.push_back({{read.lookup(), read.in<float>(), read.in<float>(), read.in<float>()}, *read.in<int32_t>(1)});
  }
  call.process.tables.laws = laws.data();
  call.redraw.ages = ages.data();
  call.trail = read_trail(read, int64_t{rounds} * sizes.lanes);
  call.process.events = events::read_events(read, sizes);
  if (!read.fits()) return mismatch();
  return JQ_UP_TO(level, split_stretch)(call) ? ffi::Error::Success() : no_memory();
}

}  // namespace
}  // namespace jaxqueue::splitting

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueSplit, jaxqueue::splitting::Split,
                              xla::ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<xla::ffi::Span<const int32_t>>("sizes")
                                  .Attr<int32_t>("rounds")
                                  .Attr<int32_t>("level"));
