// XLA FFI handlers: check the buffers, pick the instruction set and call step.cc or draw.cc.
#include <memory>
#include <new>

#include "draw.h"
#include "step.h"
#include "xla/ffi/api/ffi.h"

#pragma GCC visibility push(default)
extern "C" {
int JaxqueueBestLevel();
XLA_FFI_Error* JaxqueueAdmit(XLA_FFI_CallFrame*);
XLA_FFI_Error* JaxqueueDraw(XLA_FFI_CallFrame*);
XLA_FFI_Error* JaxqueueOverlap(XLA_FFI_CallFrame*);
}
#pragma GCC visibility pop

// 0 is portable, 1 is AVX2 and 2 is AVX-512.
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

namespace ffi = xla::ffi;
using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

// `level` is a ceiling, so a program compiled on one machine is safe on any other.
template <class T>
Steps<T> steps_up_to([[maybe_unused]] int32_t level) {
#ifdef JQ_X86
  if (level >= 2 && JaxqueueBestLevel() >= 2) return avx512::steps<T>();
  if (level >= 1 && JaxqueueBestLevel() >= 1) return avx2::steps<T>();
#endif
  return portable::steps<T>();
}

struct alignas(kMaxVectorBytes) ScratchRow {
  char bytes[kMaxVectorBytes];
};

class Array {
 public:
  Array(In before, Out after)
      : before_(before), after_(*after), scratch_(new (std::nothrow) ScratchRow[before.dimensions()[0] + kFront]) {}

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

ffi::Error mismatch() { return ffi::Error::InvalidArgument("jaxqueue kernel: arrays differ in shape or type"); }
ffi::Error no_memory() { return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxqueue kernel: out of memory"); }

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
    steps_up_to<T>(level).admit(server_array.as<T>(), place_array.as<T>(), bounded,
                                customers_of<T>(gaps, services, limits, offered));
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
    steps_up_to<T>(level).overlap(array.as<T>(), customers_of<T>(gaps, stays, nullptr, covered));
  };
  gaps.element_type() == ffi::F32 ? run(0.0f) : run(0.0);
  return ffi::Error::Success();
}

using Floats = ffi::Buffer<ffi::F32>;
using Words = ffi::Buffer<ffi::U32>;
using Integers = ffi::Buffer<ffi::S32>;

ffi::Error Draw(Words key, Words replications, Words first_position, ffi::BufferR2<ffi::F32> polynomials, Floats support,
                Integers guide, Integers edges, Integers layout, Floats spans, ffi::ResultBufferR2<ffi::F32> times,
                int32_t depth, [[maybe_unused]] int32_t level) {
  const int64_t width = replications.element_count();
  if (key.element_count() != 2 || first_position.element_count() != 1 || support.element_count() != 2 ||
      layout.element_count() != 3 || times->dimensions()[1] != width) {
    return mismatch();
  }
  const int32_t* numbers = layout.typed_data();
  const Table table{polynomials.typed_data(),
                    polynomials.dimensions()[1],
                    support.typed_data()[0],
                    support.typed_data()[1],
                    guide.element_count() ? guide.typed_data() : nullptr,
                    static_cast<int64_t>(guide.element_count()),
                    edges.typed_data(),
                    numbers[0],
                    numbers[1],
                    numbers[2],
                    depth,
                    spans.typed_data()};
  const Draws draws{key.typed_data(),       replications.typed_data(), width, *first_position.typed_data(),
                    times->dimensions()[0], times->typed_data()};
  auto draw = portable::draw;
#ifdef JQ_X86
  if (level >= 1 && JaxqueueBestLevel() >= 1) draw = avx2::draw;
  if (level >= 2 && JaxqueueBestLevel() >= 2) draw = avx512::draw;
#endif
  draw(table, draws);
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

XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxqueueDraw, jaxqueue::Draw,
                              xla::ffi::Ffi::Bind()
                                  .Arg<jaxqueue::Words>()                    // key
                                  .Arg<jaxqueue::Words>()                    // replications
                                  .Arg<jaxqueue::Words>()                    // first position
                                  .Arg<xla::ffi::BufferR2<xla::ffi::F32>>()  // polynomials
                                  .Arg<jaxqueue::Floats>()                   // support
                                  .Arg<jaxqueue::Integers>()                 // guide
                                  .Arg<jaxqueue::Integers>()                 // edges
                                  .Arg<jaxqueue::Integers>()                 // offset, shift and last
                                  .Arg<jaxqueue::Floats>()                   // spans
                                  .Ret<xla::ffi::BufferR2<xla::ffi::F32>>()  // times
                                  .Attr<int32_t>("depth")
                                  .Attr<int32_t>("level"));
