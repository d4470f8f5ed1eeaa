// XLA FFI handlers: check the buffers, pick the instruction set and call the loops.
#include <memory>
#include <new>

#include "draw.h"
#include "levels.h"
#include "past.h"
#include "reader.h"
#include "step.h"
#include "xla/ffi/api/ffi.h"

#pragma GCC visibility push(default)
extern "C" {
XLA_FFI_Error* JaxqueueAdmit(XLA_FFI_CallFrame*);
XLA_FFI_Error* JaxqueueDraw(XLA_FFI_CallFrame*);
XLA_FFI_Error* JaxqueueOverlap(XLA_FFI_CallFrame*);
XLA_FFI_Error* JaxqueuePast(XLA_FFI_CallFrame*);
}
#pragma GCC visibility pop

int JaxqueueBestLevel() {
#ifdef JQ_X86
  if (!__builtin_cpu_supports("fma")) return 0;
  if (__builtin_cpu_supports("avx512f")) return 2;
  if (__builtin_cpu_supports("avx2")) return 1;
#endif
  return 0;
}

namespace jaxqueue {
namespace {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

struct alignas(kMaxVectorBytes) ScratchRow {
  char bytes[kMaxVectorBytes];
};

class Array {
 public:
  Array(In before, Out after)
      : before_(before),
        after_(*after),
        scratch_(new (std::nothrow) ScratchRow[scratch_rows(before.dimensions()[0])]) {}

  bool allocated() const { return scratch_ != nullptr; }

  template <class T>
  Residuals<T> as() const {
    return {static_cast<const T*>(before_.untyped_data()), static_cast<T*>(after_.untyped_data()),
            before_.dimensions()[0], scratch_.get()};
  }

 private:
  In before_, after_;
  std::unique_ptr<ScratchRow[]> scratch_;
};

template <class T>
Customers<T> customers_of(In gaps, In durations, const void* patiences, Out seen) {
  return {static_cast<const T*>(gaps.untyped_data()),
          static_cast<const T*>(durations.untyped_data()),
          static_cast<const T*>(patiences),
          static_cast<T*>(seen->untyped_data()),
          gaps.dimensions()[0],
          gaps.dimensions()[1]};
}

// Every buffer is a matrix of one float type, with one column for each replication.
bool alike(In model, std::initializer_list<In> buffers) {
  if (model.element_type() != ffi::F32 && model.element_type() != ffi::F64) return false;
  if (model.dimensions().size() != 2) return false;
  for (const In& buffer : buffers) {
    if (buffer.element_type() != model.element_type() || buffer.dimensions().size() != 2) return false;
    if (buffer.dimensions()[1] != model.dimensions()[1]) return false;
  }
  return true;
}

int64_t rows(In buffer) { return buffer.dimensions()[0]; }

ffi::Error Admit(In servers, In places, In gaps, In services, In patiences, Out servers_after, Out places_after,
                 Out offered, bool bounded, int32_t level) {
  if (!alike(gaps, {servers, places, services, patiences}) || !rows(servers) || rows(services) != rows(gaps) ||
      (rows(patiences) && rows(patiences) != rows(gaps))) {
    return mismatch();
  }
  const Array server_array(servers, servers_after), place_array(places, places_after);
  if (!server_array.allocated() || !place_array.allocated()) return no_memory();
  const void* limits = rows(patiences) ? patiences.untyped_data() : nullptr;
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    JQ_UP_TO(level, steps<T>())
        .admit(server_array.as<T>(), place_array.as<T>(), bounded, customers_of<T>(gaps, services, limits, offered));
  };
  gaps.element_type() == ffi::F32 ? run(0.0f) : run(0.0);
  return ffi::Error::Success();
}

ffi::Error Overlap(In longest, In gaps, In stays, Out longest_after, Out covered, int32_t level) {
  if (!alike(gaps, {longest, stays}) || !rows(longest) || rows(stays) != rows(gaps)) return mismatch();
  const Array array(longest, longest_after);
  if (!array.allocated()) return no_memory();
  const auto run = [&](auto zero) {
    using T = decltype(zero);
    JQ_UP_TO(level, steps<T>()).overlap(array.as<T>(), customers_of<T>(gaps, stays, nullptr, covered));
  };
  gaps.element_type() == ffi::F32 ? run(0.0f) : run(0.0);
  return ffi::Error::Success();
}

ffi::Error DrawTimes(ffi::RemainingArgs arguments, ffi::RemainingRets results, int32_t count, int32_t level) {
  Reader read(arguments, results);
  const QuantileTable table = read.quantile_table();
  const uint32_t* key = read.in<uint32_t>(2);
  const Positions positions = read.positions(count);
  float* times = read.out<float>(count * positions.width);
  if (!read.fits()) return mismatch();
  JQ_UP_TO(level, draw)(table, key, positions, times);
  return ffi::Error::Success();
}

ffi::Error DrawPast(ffi::RemainingArgs arguments, ffi::RemainingRets results, int32_t count, int32_t level) {
  Reader read(arguments, results);
  PastBlock block{};
  block.aim = read.aim();
  for (QuantileTable* each : {&block.gap_table, &block.service_table}) *each = read.quantile_table();
  block.lasting = *read.in<float>(1);
  for (const uint32_t** each : {&block.gap_key, &block.service_key}) *each = read.in<uint32_t>(2);
  block.positions = read.positions(count);
  const int64_t width = block.positions.width;
  block.age_before = read.in<float>(width);
  block.cell_before = read.in<int32_t>(width);
  block.needed_before = read.in<float>(width);
  block.age = read.out<float>(width);
  block.cell = read.out<int32_t>(width);
  for (float** each : {&block.needed, &block.log_ratio}) *each = read.out<float>(width);
  for (float** each :
       {&block.services, &block.gaps, &block.ages, &block.hazards, &block.thresholds, &block.gap_hazards}) {
    *each = read.out<float>(count * width);
  }
  if (!read.fits()) return mismatch();
  JQ_UP_TO(level, draw_past)(block);
  return ffi::Error::Success();
}

}  // namespace
}  // namespace jaxqueue

using xla::ffi::AnyBuffer;

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueAdmit, jaxqueue::Admit,
                              xla::ffi::Ffi::Bind()
                                  .Arg<AnyBuffer>()  // servers
                                  .Arg<AnyBuffer>()  // places
                                  .Arg<AnyBuffer>()  // gaps
                                  .Arg<AnyBuffer>()  // services
                                  .Arg<AnyBuffer>()  // patiences
                                  .Ret<AnyBuffer>()  // servers
                                  .Ret<AnyBuffer>()  // places
                                  .Ret<AnyBuffer>()  // offered waits
                                  .Attr<bool>("bounded")
                                  .Attr<int32_t>("level"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueOverlap, jaxqueue::Overlap,
                              xla::ffi::Ffi::Bind()
                                  .Arg<AnyBuffer>()  // longest stays
                                  .Arg<AnyBuffer>()  // gaps
                                  .Arg<AnyBuffer>()  // stays
                                  .Ret<AnyBuffer>()  // longest stays
                                  .Ret<AnyBuffer>()  // covered times
                                  .Attr<int32_t>("level"));

#define JQ_READ_IN_TURN \
  xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<int32_t>("count").Attr<int32_t>("level")

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueDraw, jaxqueue::DrawTimes, JQ_READ_IN_TURN);
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueuePast, jaxqueue::DrawPast, JQ_READ_IN_TURN);
