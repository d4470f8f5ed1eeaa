// The XLA FFI handler of the event process.
#include <cstring>
#include <vector>

#include "../levels.h"
#include "reading.h"

#pragma GCC visibility push(default)
extern "C" XLA_FFI_Error* JaxqueueEvents(XLA_FFI_CallFrame*);
#pragma GCC visibility pop

namespace jaxqueue::events {
namespace {

ffi::Error StepEvents(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Span<const int32_t> sizes,
                      int32_t level) {
  if (sizes.size() * sizeof(int32_t) != sizeof(Sizes)) return mismatch();
  Reader read(arguments, results);
  Call call;
  std::memcpy(&call.sizes, sizes.begin(), sizeof(Sizes));
  call.state = read_state(read, call.sizes);
  call.tables = read_tables(read, call.sizes);
  std::vector<QuantileTable> laws;
  for (int32_t law = 0; law < call.sizes.laws; ++law) laws.push_back(read.quantile_table());
  call.tables.laws = laws.data();
  call.events = read_events(read, call.sizes);
  if (!read.fits()) return mismatch();
  return JQ_UP_TO(level, step_events)(call) ? ffi::Error::Success() : no_memory();
}

}  // namespace
}  // namespace jaxqueue::events

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueEvents, jaxqueue::events::StepEvents,
                              xla::ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<xla::ffi::Span<const int32_t>>("sizes")
                                  .Attr<int32_t>("level"));
