// What the XLA handlers and the per-instruction-set loops share.
#pragma once

#include <cstdint>

namespace jaxqueue {

// The rows in the front of a long array; see sorted_rows.h.
constexpr int64_t kFront = 64;
constexpr int64_t kMaxVectorBytes = 64;

// An array is padded with one run of its top level, which is the front or under half of the array.
constexpr int64_t scratch_rows(int64_t rows) { return rows + rows / 2 + kFront; }

// A sorted array of residual times for each replication, as [rows, replications].
template <class T>
struct Residuals {
  const T* before;
  T* after;  // may be `before`
  int64_t rows;
  void* scratch;  // scratch_rows(rows) vectors, aligned to kMaxVectorBytes
};

// Customer arrays are [customers, replications]. A gap is the time from that customer to the next.
template <class T>
struct Customers {
  const T* gaps;
  const T* durations;
  const T* patiences;  // null when nobody abandons
  T* seen;             // the one number that each customer reports
  int64_t count;
  int64_t replications;
};

// The steps of jaxqueue/engine/step.py, which defines what they compute.
template <class T>
struct Steps {
  void (*admit)(Residuals<T> servers, Residuals<T> places, bool bounded, Customers<T> customers);
  void (*overlap)(Residuals<T> longest, Customers<T> customers);
};

namespace portable {
template <class T>
Steps<T> steps();
}
namespace avx2 {
template <class T>
Steps<T> steps();
}
namespace avx512 {
template <class T>
Steps<T> steps();
}

}  // namespace jaxqueue
