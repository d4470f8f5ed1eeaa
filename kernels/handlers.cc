// XLA FFI handlers: check the buffers, and run the kernel. With JQ_CUDA they are a GPU's, and otherwise a CPU's.
#include <deque>
#include <memory>
#include <new>
#include <string>

#include "events/reading.h"
#include "levels.h"
#include "reading.h"

#ifdef JQ_CUDA
#define JQ_ON_GPU(...) __VA_ARGS__

struct CUstream_st;

namespace jaxqueue::thread {
bool upload(void* to, const void* from, size_t bytes, void* stream);
}
#else
#define JQ_ON_GPU(...)

int JaxqueueBestLevel() {
#ifdef JQ_X86
  if (!__builtin_cpu_supports("fma")) return 0;
  if (__builtin_cpu_supports("avx512f")) return 2;
  if (__builtin_cpu_supports("avx2")) return 1;
#endif
  return 0;
}
#endif

namespace jaxqueue {
namespace {

// The scratch of a CPU's loops, which is small and only they can size.
class FromHeap final : public Device {
 public:
  ~FromHeap() {
    for (void* block : blocks_) operator delete(block, std::align_val_t{kAlignment});
  }

  void* allocate(size_t bytes) override {
    return blocks_.emplace_back(operator new(bytes, std::align_val_t{kAlignment}, std::nothrow));
  }

  const void* place(const void* bytes, size_t count) override { return count ? bytes : this; }

 private:
  std::vector<void*> blocks_;
};

// The scratch of threads is a result, so that XLA counts it in the memory that a launch needs.
class FromResult final : public Device {
 public:
  explicit FromResult(const ffi::AnyBuffer& scratch) : next_(scratch.untyped_data()), left_(scratch.size_bytes()) {}

  void* allocate(size_t bytes) override {
    void* block = std::align(kAlignment, bytes, next_, left_);
    if (block) next_ = static_cast<char*>(block) + bytes, left_ -= bytes;
    return block;
  }

  const void* place(const void* bytes, size_t count) override {
    void* copy = allocate(count);
    if (!copy || !count) return copy;
#ifdef JQ_CUDA
    return thread::upload(copy, bytes, count, stream) ? copy : nullptr;
#else
    return std::memcpy(copy, bytes, count);
#endif
  }

 private:
  void* next_;
  size_t left_;
};

struct Request {
  ffi::RemainingArgs arguments;
  ffi::RemainingRets results;
  Sizes sizes;
  int32_t level;
  Device& device;

  // Whether a reader that has taken all of a kernel's own buffers found them right.
  bool is_met_by(Reader& read) const {
    if (level == kThreadLevel) read.pass_scratch();
    return read.fits();
  }
};

template <class Call>
constexpr bool kHasThreads = !std::is_same_v<Call, AdmitCall<double>> && !std::is_same_v<Call, OverlapCall<double>>;

template <class Call>
ffi::Error run(const Request& request, const Call* calls, int64_t count) {
  const char* error = "it is not built to run this way";
  if (request.level == kThreadLevel) {
    if constexpr (kHasThreads<Call>) error = thread::run(calls, count, request.device);
  } else if constexpr (!std::is_same_v<Call, events::TotalsCall>) {
#ifndef JQ_CUDA
    error = JQ_UP_TO(request.level, run<Call>)(calls, count, request.device);
#endif
  }
  return error ? ffi::Error::Internal(std::string("jaxqueue kernel: ") + error) : ffi::Error::Success();
}

template <class Call>
ffi::Error single(const Request& request) {
  Reader read(request.arguments, request.results);
  Call call{};
  fill(call, read, request.sizes);
  return request.is_met_by(read) ? run(request, &call, 1) : mismatch();
}

template <template <class> class Call>
ffi::Error of_either_float(const Request& request) {
  const auto first = request.arguments.get<ffi::AnyBuffer>(0);
  return first.has_value() && first->element_type() == ffi::F64 ? single<Call<double>>(request)
                                                                : single<Call<float>>(request);
}

// The first argument is the matrix of keys, so any axes that it has besides are vmap's.
template <class Call>
ffi::Error batched(const Request& request) {
  const auto keys = request.arguments.get<ffi::AnyBuffer>(0);
  auto result = request.results.get<ffi::AnyBuffer>(0);
  if (!keys.has_value() || !result.has_value()) return mismatch();
  const size_t axes = keys->dimensions().size() - 2;
  if (axes > (*result)->dimensions().size()) return mismatch();
  const ffi::Span<const int64_t> shape((*result)->dimensions().begin(), axes);
  int64_t count = 1;
  for (const int64_t length : shape) count *= length;
  std::vector<Call> calls(count);
  std::deque<Reader> readers;
  for (int64_t index = 0; index < count; ++index) {
    fill(calls[index], readers.emplace_back(request.arguments, request.results, Batched{shape, index}), request.sizes);
    if (!request.is_met_by(readers.back())) return mismatch();
  }
  return count ? run(request, calls.data(), count) : ffi::Error::Success();
}

// All of a call but `tables.laws`, which must be put where the kernel can read them.
void fill(events::Call& call, std::vector<QuantileTable>& laws, Reader& read, Sizes sizes) {
  int32_t numbers[sizeof call.sizes / sizeof(int32_t)];
  for (size_t i = 0; i < std::size(numbers); ++i) numbers[i] = sizes[i];
  std::memcpy(&call.sizes, numbers, sizeof numbers);
  call.state = events::read_state(read, call.sizes);
  call.tables = events::read_tables(read, call.sizes);
  for (int32_t law = 0; law < call.sizes.laws; ++law) laws.push_back(read.quantile_table());
  call.events = events::read_events(read, call.sizes);
}

bool place_laws(events::Call& call, const std::vector<QuantileTable>& laws, Device& device) {
  call.tables.laws = static_cast<const QuantileTable*>(device.place(laws.data(), laws.size() * sizeof(QuantileTable)));
  return call.tables.laws;
}

ffi::Error stretch_of_events(const Request& request) {
  Reader read(request.arguments, request.results);
  events::Call call;
  std::vector<QuantileTable> laws;
  fill(call, laws, read, request.sizes);
  if (!request.is_met_by(read)) return mismatch();
  return place_laws(call, laws, request.device) ? run(request, &call, 1) : no_memory();
}

ffi::Error totals_of_events(const Request& request) {
  Reader read(request.arguments, request.results);
  events::TotalsCall call;
  std::vector<QuantileTable> laws;
  fill(call.process, laws, read, request.sizes);
  const int64_t count = call.count = request.sizes[sizeof call.process.sizes / sizeof(int32_t)];
  for (const int32_t** each : {&call.views, &call.readings}) *each = read.in<int32_t>(count);
  call.thresholds = read.in<float>(count);
  call.weights = read.in<float>(count * call.process.sizes.classes);
  for (float** each : {&call.amounts, &call.counts}) *each = read.out<float>(count * call.process.sizes.lanes);
  const events::Events& columns = call.process.events;
  const bool has_columns = columns.service && columns.wait && columns.total_wait && columns.total_response;
  if (!request.is_met_by(read) || !has_columns) return mismatch();
  return place_laws(call.process, laws, request.device) ? run(request, &call, 1) : no_memory();
}

template <ffi::Error body(const Request&)>
ffi::Error handle(JQ_ON_GPU(CUstream_st* stream, ) ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Span<const int32_t> sizes, int32_t level) {
  if (level != kThreadLevel) {
    FromHeap heap;
    return body({arguments, results, {sizes}, level, heap});
  }
  auto last = results.get<ffi::AnyBuffer>(results.size() - 1);
  if (!last.has_value()) return mismatch();
  FromResult scratch(**last);
  JQ_ON_GPU(scratch.stream = stream;)
  return body({arguments, results, {sizes}, level, scratch});
}

auto binding() {
  return ffi::Ffi::Bind() JQ_ON_GPU(.Ctx<ffi::PlatformStream<CUstream_st*>>())
      .RemainingArgs()
      .RemainingRets()
      .Attr<ffi::Span<const int32_t>>("sizes")
      .Attr<int32_t>("level");
}

}  // namespace
}  // namespace jaxqueue

#define JQ_HANDLER(name, ...)                                                                       \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* name(XLA_FFI_CallFrame* frame) { \
    using namespace jaxqueue;                                                                       \
    static auto* handler = binding().To(&handle<__VA_ARGS__>).release();                            \
    return handler->Call(frame);                                                                    \
  }

JQ_HANDLER(JaxqueueDraw, single<DrawCall>)
JQ_HANDLER(JaxqueueAdmit, of_either_float<AdmitCall>)
JQ_HANDLER(JaxqueueOverlap, of_either_float<OverlapCall>)
JQ_HANDLER(JaxqueuePast, single<PastCall>)
JQ_HANDLER(JaxqueueLoss, batched<LossCall>)
JQ_HANDLER(JaxqueuePlain, batched<PlainCall>)
JQ_HANDLER(JaxqueueEvents, stretch_of_events)
JQ_HANDLER(JaxqueueTotals, totals_of_events)
