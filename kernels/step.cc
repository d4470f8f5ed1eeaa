// The residual-array step, one replication in each SIMD lane.
//
// This file is compiled once for each instruction set. It uses no inline library function, since
// the linker could then hand the AVX-512 copy of one to the portable code.
#include "step.h"

namespace jaxqueue::JQ_ISA {
namespace {

template <class T>
struct Lanes {
  typedef T Vector __attribute__((vector_size(JQ_VECTOR_BYTES)));
  static constexpr int64_t kCount = JQ_VECTOR_BYTES / sizeof(T);
  static constexpr T kInfinity = __builtin_inf();

  int64_t first;   // the replication in lane 0
  int64_t stride;  // replications in all

  int64_t used() const { return stride - first < kCount ? stride - first : kCount; }

  Vector load(const T* array, int64_t row) const {
    const T* from = array + row * stride + first;
    Vector value = {};
    if (used() == kCount) {
      __builtin_memcpy(&value, from, sizeof value);
    } else {
      for (int64_t lane = 0; lane < used(); ++lane) value[lane] = from[lane];
    }
    return value;
  }

  void store(T* array, int64_t row, Vector value) const {
    T* to = array + row * stride + first;
    if (used() == kCount) {
      __builtin_memcpy(to, &value, sizeof value);
    } else {
      for (int64_t lane = 0; lane < used(); ++lane) to[lane] = value[lane];
    }
  }
};

// GCC makes a compare and a blend of the generic form, so x86 names its one-instruction forms.
#if !defined(__clang__) && defined(__AVX512F__)
#define JQ_FLOATS(op, a, b) __builtin_ia32_##op##ps512_mask(a, b, a, -1, 4)
#elif !defined(__clang__) && defined(__AVX2__)
#define JQ_FLOATS(op, a, b) __builtin_ia32_##op##ps256(a, b)
#endif

template <class V>
V lesser(V a, V b) {
#ifdef JQ_FLOATS
  if constexpr (sizeof(a[0]) == 4) return JQ_FLOATS(min, a, b);
#endif
  return a < b ? a : b;
}

template <class V>
V greater(V a, V b) {
#ifdef JQ_FLOATS
  if constexpr (sizeof(a[0]) == 4) return JQ_FLOATS(max, a, b);
#endif
  return a > b ? a : b;
}

// The sorted arrays of one vector of replications, held in contiguous scratch memory.
//
// A customer removes at most the first entry, so n customers never reach past the first n entries.
// Customers are therefore stepped through a tip of 8 rows alone. Every 8 customers the tip is merged
// into the front, and in a long array every 64 the front is merged into the rest.
template <class T>
class SortedRows {
  using V = typename Lanes<T>::Vector;
  static constexpr int64_t kTip = 8;

 public:
  // `lookahead` is 1 if the first entry is also read just after a removal, and otherwise 0.
  SortedRows(Residuals<T> residuals, Lanes<T> lanes, int64_t lookahead)
      : residuals_(residuals),
        lanes_(lanes),
        row_(static_cast<V*>(residuals.scratch)),
        size_(residuals.rows),
        period_(kTip - lookahead) {
    for (int64_t j = 0; j < size_; ++j) row_[j] = lanes.load(residuals.before, j);
    for (int64_t j = size_; j < size_ + kFront; ++j) row_[j] = V{} + Lanes<T>::kInfinity;
    while (size_ > 1 && is_padding(row_[size_ - 1])) --size_;
    front_ = size_ > 3 * kFront ? kFront : size_;
  }

  V first() const { return greater(row_[0], V{}); }

  // Put `finish` in place of the first entry, keep the order, and age everything by `gap`.
  // Returns the new first entry as it was before ageing.
  V replace_first(V finish, V gap) {
    V* __restrict row = row_;
    constexpr int64_t last = kTip - 1;
    V here = row[0];
    const V head = lesser(row[1], greater(here, finish));
#pragma GCC unroll 8
    for (int64_t j = 0; j < last; ++j) {
      const V next = row[j + 1];
      row[j] = lesser(next, greater(here, finish)) - gap;
      here = next;
    }
    row[last] = greater(here, finish) - gap;
    if (kTip < size_) {
      tip_elapsed_ += gap;
      if (++tip_pending_ == period_) settle_tip();
    }
    return greater(head, V{});
  }

  void write_back() {
    if (tip_pending_) settle_tip();
    if (front_pending_) settle_front();
    for (int64_t j = 0; j < residuals_.rows; ++j) lanes_.store(residuals_.after, j, greater(row_[j], V{}));
  }

 private:
  bool is_padding(V value) const {
    for (int64_t lane = 0; lane < lanes_.used(); ++lane) {
      if (value[lane] != Lanes<T>::kInfinity) return false;
    }
    return true;
  }

  static void order(V& low, V& high) {
    const V a = low, b = high;
    low = lesser(a, b);
    high = greater(a, b);
  }

  // Three stages of a bitonic merge on eight rows `step` apart, in registers.
  static void order_eight(V* row, int64_t step) {
    V v[8];
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) v[i] = row[i * step];
#pragma GCC unroll 3
    for (int reach = 4; reach; reach /= 2) {
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) {
        if (!(i & reach)) order(v[i], v[i + reach]);
      }
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) row[i * step] = v[i];
  }

  static void sort_bitonic(V* row) {
    static_assert(kFront == 64);
    for (int64_t i = 0; i < 8; ++i) order_eight(row + i, 8);
    for (int64_t i = 0; i < 8; ++i) order_eight(row + 8 * i, 1);
  }

  // Batcher's odd-even merge of two sorted runs of eight, in registers.
  static void merge_sixteen(V (&v)[16]) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) order(v[i], v[i + 8]);
#pragma GCC unroll 3
    for (int reach = 4; reach; reach /= 2) {
#pragma GCC unroll 16
      for (int i = 0; i < 16; ++i) {
        if ((i & reach) && i + reach < 16) order(v[i], v[i + reach]);
      }
    }
  }

  // Age the front's rows behind the tip, and carry the tip's late entries up through them.
  void settle_tip() {
    V* __restrict low = row_;
    const V elapsed = tip_elapsed_;
    V v[16];
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) v[i] = low[i];
    for (const V* end = row_ + front_; low + kTip < end; low += kTip) {
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) v[8 + i] = low[8 + i] - elapsed;
      merge_sixteen(v);
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) low[i] = v[i], v[i] = v[8 + i];
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) low[i] = v[i];
    tip_elapsed_ = V{};
    tip_pending_ = 0;
    if (front_ < size_) {
      front_elapsed_ += elapsed;
      if (++front_pending_ == kFront / kTip) settle_front();
    }
  }

  // The same for the front and the rest, by bitonic merges.
  void settle_front() {
    for (V* low = row_; low + kFront < row_ + size_; low += kFront) {
      V* high = low + kFront;
      for (int64_t j = 0; j < kFront; ++j) {
        high[j] -= front_elapsed_;
        order(low[kFront - 1 - j], high[j]);
      }
      sort_bitonic(low);
      sort_bitonic(high);
    }
    front_elapsed_ = V{};
    front_pending_ = 0;
  }

  Residuals<T> residuals_;
  Lanes<T> lanes_;
  V* row_;
  int64_t size_;
  int64_t period_;
  int64_t front_;
  int64_t tip_pending_ = 0, front_pending_ = 0;
  V tip_elapsed_ = {}, front_elapsed_ = {};
};

template <class T>
void admit(Residuals<T> server_array, Residuals<T> place_array, bool bounded, Customers<T> customers) {
  using V = typename Lanes<T>::Vector;
  const V zero = {}, never = zero + Lanes<T>::kInfinity;
  for (int64_t first = 0; first < customers.replications; first += Lanes<T>::kCount) {
    const Lanes<T> lanes{first, customers.replications};
    SortedRows<T> servers(server_array, lanes, 0), places(place_array, lanes, 0);
    for (int64_t i = 0; i < customers.count; ++i) {
      const V gap = lanes.load(customers.gaps, i);
      const V patience = customers.patiences ? lanes.load(customers.patiences, i) : never;
      const V wait = servers.first();
      V offered = wait;
      // With no places at all, first() reads the padding: no place ever comes free.
      if (bounded) offered = lesser(wait, places.first()) > zero ? never : wait;
      if (place_array.rows) places.replace_first(offered < never ? lesser(wait, patience) : zero, gap);
      const V finish = wait + lanes.load(customers.durations, i);
      servers.replace_first(offered < never ? (wait <= patience ? finish : zero) : zero, gap);
      lanes.store(customers.seen, i, offered);
    }
    servers.write_back();
    places.write_back();
  }
}

template <class T>
void overlap(Residuals<T> array, Customers<T> customers) {
  for (int64_t first = 0; first < customers.replications; first += Lanes<T>::kCount) {
    const Lanes<T> lanes{first, customers.replications};
    SortedRows<T> longest(array, lanes, 1);
    for (int64_t i = 0; i < customers.count; ++i) {
      const auto stay = lanes.load(customers.durations, i);
      lanes.store(customers.seen, i, longest.replace_first(stay, lanes.load(customers.gaps, i)));
    }
    longest.write_back();
  }
}

}  // namespace

template <class T>
Steps<T> steps() {
  return {admit<T>, overlap<T>};
}

template Steps<float> steps();
template Steps<double> steps();

}  // namespace jaxqueue::JQ_ISA
