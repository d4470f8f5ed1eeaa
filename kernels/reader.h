// Unpacking the buffers of a call into views of tables.
#pragma once

#include <type_traits>

#include "past.h"
#include "tables.h"
#include "xla/ffi/api/ffi.h"

namespace jaxqueue {

namespace ffi = xla::ffi;

inline ffi::Error mismatch() { return ffi::Error::InvalidArgument("jaxqueue kernel: arrays differ in shape or type"); }
inline ffi::Error no_memory() { return {ffi::ErrorCode::kResourceExhausted, "jaxqueue kernel: out of memory"}; }

// Takes a call's buffers in turn, in the order of the `buffers` methods in Python, and notes any that does not fit.
class Reader {
 public:
  Reader(ffi::RemainingArgs arguments, ffi::RemainingRets results) : arguments_(arguments), results_(results) {}

  bool fits() const { return fits_ && argument_ == arguments_.size() && result_ == results_.size(); }

  // The next argument, which must have `count` entries if that is given.
  template <class T>
  const T* in(int64_t count = -1) {
    const auto buffer = arguments_.get<ffi::AnyBuffer>(argument_++);
    return checked<T>(buffer.has_value() ? &*buffer : nullptr, count);
  }

  template <class T>
  T* out(int64_t count) {
    auto buffer = results_.get<ffi::AnyBuffer>(result_++);
    return checked<T>(buffer.has_value() ? &**buffer : nullptr, count);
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
    const int32_t *edges = in<int32_t>(), *layout = in<int32_t>(3);
    return {guide, guide_size, edges, layout[0], layout[1], layout[2]};
  }

  QuantileTable quantile_table() {
    const float* polynomials = in<float>();
    const int64_t terms = columns_;
    const float* support = in<float>(2);
    return {polynomials, terms, support[0], support[1], lookup(), in<float>()};
  }

  Positions positions(int64_t count) {
    const uint32_t* replications = in<uint32_t>();
    const int64_t width = size_;
    return {replications, width, *in<uint32_t>(1), count};
  }

  Aim aim() {
    Aim aim{
        {lookup(), in<float>(), in<float>(), in<float>()}, in<float>(), in<int32_t>(), in<float>(), in<int32_t>(), {}};
    const float *maps = in<float>(), *switches = in<float>();
    const int32_t* layout = in<int32_t>(3);
    aim.gap_tilt = {maps, switches, layout[0], layout[1], layout[2]};
    return aim;
  }

 private:
  template <class T>
  T* checked(const ffi::AnyBuffer* buffer, int64_t count) {
    constexpr auto kType = std::is_floating_point_v<T> ? ffi::F32 : std::is_signed_v<T> ? ffi::S32 : ffi::U32;
    static T blank[3] = {};
    size_ = buffer ? buffer->element_count() : 0;
    columns_ = buffer && buffer->dimensions().size() == 2 ? buffer->dimensions()[1] : 1;
    if (buffer && buffer->element_type() == kType && (count < 0 || size_ == count)) {
      return static_cast<T*>(buffer->untyped_data());
    }
    fits_ = false;
    return blank;
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  size_t argument_ = 0, result_ = 0;
  int64_t size_ = 0, columns_ = 1;
  bool fits_ = true;
};

}  // namespace jaxqueue
