// Unpacking the buffers of a call into views of tables. It looks at their shapes alone: they may be on a GPU.
#pragma once

#include <cstring>
#include <type_traits>
#include <vector>

#include "tables.h"
#include "xla/ffi/api/ffi.h"

namespace jaxqueue {

namespace ffi = xla::ffi;

inline ffi::Error mismatch() { return ffi::Error::InvalidArgument("jaxqueue kernel: arrays differ in shape or type"); }
inline ffi::Error no_memory() { return {ffi::ErrorCode::kResourceExhausted, "jaxqueue kernel: out of memory"}; }

// One of the calls that vmap has joined. Each buffer then has first axes of this `shape`, or of 1 where it is shared.
struct Batched {
  ffi::Span<const int64_t> shape;
  int64_t index = 0;
};

// Takes a call's buffers in turn, in the order of the `buffers` methods in Python, and notes any that does not fit.
class Reader {
 public:
  Reader(ffi::RemainingArgs arguments, ffi::RemainingRets results, Batched batched = {})
      : arguments_(arguments), results_(results), batched_(batched) {}

  Reader(const Reader&) = delete;

  ~Reader() {
    for (const Copy& copy : copies_) {
      if (copy.result && !copy.bytes.empty()) std::memcpy(copy.result, copy.bytes.data(), copy.bytes.size());
    }
  }

  bool fits() const { return fits_ && argument_ == arguments_.size() && result_ == results_.size(); }

  // The last result of a call to threads is their scratch, which is no kernel's own.
  void pass_scratch() { ++result_; }

  // The next argument, which must have `count` entries if that is given.
  template <class T>
  const T* in(int64_t count = -1) {
    const auto buffer = arguments_.get<ffi::AnyBuffer>(argument_++);
    return checked<T>(buffer.has_value() ? &*buffer : nullptr, count, false);
  }

  template <class T>
  T* out(int64_t count) {
    auto buffer = results_.get<ffi::AnyBuffer>(result_++);
    return checked<T>(buffer.has_value() ? &**buffer : nullptr, count, true);
  }

  // The next result, or null if it is empty.
  template <class T>
  T* out_or_null(int64_t count) {
    T* data = out<T>(-1);
    fits_ &= size_ == 0 || size_ == count;
    return size_ ? data : nullptr;
  }

  Lookup lookup() {
    const int32_t* guide = in<int32_t>();
    const int64_t guide_size = size_;
    return {guide, guide_size, in<int32_t>(), in<int32_t>(3)};
  }

  QuantileTable quantile_table() {
    const float* polynomials = in<float>();
    const int64_t terms = columns_;
    return {polynomials, terms, in<float>(2), lookup(), in<float>()};
  }

  Aim aim() {
    const HazardTable service{lookup(), in<float>(), in<float>(), in<float>()};
    return {service,     in<float>(),   in<int32_t>(),
            in<float>(), in<int32_t>(), {in<float>(), in<float>(), in<int32_t>(3)}};
  }

  EquilibriumStart start() {
    const float* thresholds = in<float>();
    const int64_t rows = size_;
    return {thresholds, rows, quantile_table(), in<int32_t>(1), in<float>(1), in<float>(rows + 1), in<bool>(1)};
  }

 private:
  struct Copy {
    std::vector<char> bytes;
    void* result;
  };

  template <class T>
  T* checked(const ffi::AnyBuffer* buffer, int64_t count, bool is_result) {
    constexpr auto kType = std::is_same_v<T, double>  ? ffi::F64
                           : std::is_same_v<T, float> ? ffi::F32
                           : std::is_same_v<T, bool>  ? ffi::PRED
                           : std::is_signed_v<T>      ? ffi::S32
                                                      : ffi::U32;
    static T blank[3] = {};
    void* data = nullptr;
    const bool fits = find(buffer, kType, sizeof(T), data) && (count < 0 || size_ == count);
    fits_ &= fits;
    return fits ? static_cast<T*>(guarded(data, size_ * sizeof(T), is_result)) : blank;
  }

  // This call's part of a buffer.
  __attribute__((noinline)) bool find(const ffi::AnyBuffer* buffer, ffi::DataType type, size_t each, void*& data) {
    const size_t batch_axes = batched_.shape.size();
    size_ = 0;
    if (!buffer || buffer->element_type() != type || buffer->dimensions().size() < batch_axes) return false;
    const auto shape = buffer->dimensions();
    size_ = 1;
    for (size_t axis = batch_axes; axis < shape.size(); ++axis) size_ *= shape[axis];
    columns_ = shape.size() == batch_axes + 2 ? shape.back() : 1;
    int64_t offset = 0, stride = size_, index = batched_.index;
    for (size_t axis = batch_axes; axis-- > 0; index /= batched_.shape[axis]) {
      if (shape[axis] != 1 && shape[axis] != batched_.shape[axis]) return false;
      offset += index % shape[axis] * stride;
      stride *= shape[axis];
    }
    data = static_cast<char*>(buffer->untyped_data()) + offset * each;
    return true;
  }

  // XLA packs buffers side by side, where AddressSanitizer would miss a stray index. Under it, each gets its own block.
  void* guarded(void* data, [[maybe_unused]] size_t bytes, [[maybe_unused]] bool is_result) {
#ifdef __SANITIZE_ADDRESS__
    char* first = static_cast<char*>(data);
    return copies_.emplace_back(Copy{{first, first + bytes}, is_result ? data : nullptr}).bytes.data();
#else
    return data;
#endif
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  Batched batched_;
  std::vector<Copy> copies_;
  size_t argument_ = 0, result_ = 0;
  int64_t size_ = 0, columns_ = 1;
  bool fits_ = true;
};

}  // namespace jaxqueue
