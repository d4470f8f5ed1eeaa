// The sorted arrays of one vector of replications.
//
// A customer removes at most the first entry, so n customers never reach past the first n entries. Customers are
// therefore stepped through a tip of 8 rows alone, held in registers. Every 8 customers the tip is merged into the
// first 64 rows, every 64 those are merged into the first 256, and so on by fours. No branch or address depends on a
// time, so the lanes of a vector, and the threads of a warp, all go the same way.
#pragma once

#include "calls.h"
#include "vectors.h"

namespace jaxqueue::JQ_ISA {
namespace {

constexpr int64_t kTip = 8, kFront = 64;

// The scratch that an array takes. It is padded with one run of its top level: the front, or under half of the array.
JQ_INLINE int64_t scratch_rows(int64_t rows) { return rows + rows / 2 + kFront; }

// The stages of a bitonic merge on `kRows` rows `step` apart, in registers.
template <int kRows, class V>
JQ_INLINE void order_spaced(Rows<V> row, int64_t step) {
  V v[kRows];
  JQ_UNROLL(8)
  for (int i = 0; i < kRows; ++i) v[i] = row[i * step];
  JQ_UNROLL(3)
  for (int reach = kRows / 2; reach; reach /= 2) {
    JQ_UNROLL(8)
    for (int i = 0; i < kRows; ++i) {
      if (!(i & reach)) order(v[i], v[i + reach]);
    }
  }
  JQ_UNROLL(8)
  for (int i = 0; i < kRows; ++i) row[i * step] = v[i];
}

// `count` is kFront times a power of 4. It goes depth first, to stay in cache, but by a loop: a thread has no stack.
template <class V>
JQ_ROUTINE void sort_bitonic(Rows<V> row, int64_t count) {
  static_assert(kFront == 64);
  for (int64_t first = 0; first < count; first += kFront) {
    for (int64_t length = count; length > kFront; length /= 4) {
      if (first & (length - 1)) continue;
      const int64_t quarter = length / 4;
      JQ_UNROLL(1)
      for (int64_t i = 0; i < quarter; ++i) order_spaced<4>(row + first + i, quarter);
    }
    JQ_UNROLL(1)
    for (int64_t i = 0; i < 8; ++i) order_spaced<8>(row + first + i, 8);
    JQ_UNROLL(1)
    for (int64_t i = 0; i < 8; ++i) order_spaced<8>(row + first + 8 * i, 1);
  }
}

// Batcher's odd-even merge of two sorted runs of eight, in registers.
template <class V>
JQ_INLINE void merge_sixteen(V (&v)[16]) {
  JQ_UNROLL(8)
  for (int i = 0; i < 8; ++i) order(v[i], v[i + 8]);
  JQ_UNROLL(3)
  for (int reach = 4; reach; reach /= 2) {
    JQ_UNROLL(16)
    for (int i = 0; i < 16; ++i) {
      if ((i & reach) && i + reach < 16) order(v[i], v[i + reach]);
    }
  }
}

// The rows in scratch memory. Level 0 is the tip's run of 8, and level k > 0 the first kFront * 4^(k - 1) rows.
template <class T>
class Levels {
  using V = typename Lanes<T>::Vector;

 public:
  // `entry(j)` gives each of `size` rows. A level pays only if it fills within the `customers` to come.
  template <class Entry>
  JQ_INLINE Levels(Rows<V> scratch, int64_t size, int64_t customers, Entry entry) : row(scratch), size(size) {
    if (size > 3 * kFront) ++count_;
    while (count_ > 1 && count_ < kMost && run(count_) <= customers && 2 * run(count_) < size) ++count_;
    for (int64_t j = 0; j < size; ++j) row[j] = entry(j);
    for (int64_t j = size; j < size + run(count_ - 1); ++j) row[j] = V{} + Lanes<T>::kInfinity;
  }

  static JQ_INLINE Levels idle(Rows<V> scratch, int64_t size, int64_t customers) {
    return {scratch, size, customers, [](int64_t) { return V{}; }};
  }

  static JQ_INLINE Levels loaded(Rows<V> scratch, Residuals<T> residuals, Lanes<T> lanes, int64_t customers) {
    int64_t size = 0;
    for (int64_t beyond = residuals.rows; size < beyond;) {
      const int64_t middle = (size + beyond) / 2;
      is_padding(lanes.load(residuals.before, middle)) ? beyond = middle : size = middle + 1;
    }
    return {scratch, size, customers, [&](int64_t j) { return lanes.load(residuals.before, j); }};
  }

  // Age the rows behind the tip by `elapsed`, and carry the tip's late entries up through them.
  // If `finally`, do so for every level, and not only for those that are due.
  JQ_APART void settle(V elapsed, bool finally) {
    settle_tip(elapsed);
    for (int level = 1; level < count_; ++level) {
      elapsed += elapsed_[level];
      const bool is_due = finally || ++pending_[level] * run(level - 1) == run(level);
      elapsed_[level] = is_due ? V{} : elapsed;
      if (!is_due) return;
      pending_[level] = 0;
      settle_level(level, elapsed);
    }
  }

  JQ_INLINE bool is_settled() const {
    for (int level = 1; level < count_; ++level) {
      if (pending_[level]) return false;
    }
    return true;
  }

  const Rows<V> row;
  const int64_t size;  // rows that are not padding in some lane

 private:
  static constexpr int kMost = 6;

  static JQ_INLINE int64_t run(int level) { return level ? kFront << 2 * (level - 1) : kTip; }
  JQ_INLINE int64_t end(int level) const { return level + 1 < count_ ? run(level + 1) : size; }

  static JQ_INLINE bool is_padding(V value) { return !any_above(V{} + Lanes<T>::kInfinity, value); }

  JQ_INLINE void settle_tip(V elapsed) {
    Rows<V> low = row;
    V v[16];
    JQ_UNROLL(8)
    for (int i = 0; i < 8; ++i) v[i] = low[i];
    JQ_UNROLL(1)
    for (int64_t left = end(0) - kTip; left > 0; left -= kTip, low = low + kTip) {
      JQ_UNROLL(8)
      for (int i = 0; i < 8; ++i) v[8 + i] = low[8 + i] - elapsed;
      merge_sixteen(v);
      JQ_UNROLL(8)
      for (int i = 0; i < 8; ++i) low[i] = v[i], v[i] = v[8 + i];
    }
    JQ_UNROLL(8)
    for (int i = 0; i < 8; ++i) low[i] = v[i];
  }

  JQ_ROUTINE void settle_level(int level, V elapsed) {
    const int64_t count = run(level);
    for (int64_t first = 0; first + count < end(level); first += count) {
      const Rows<V> low = row + first, high = low + count;
      for (int64_t j = 0; j < count; ++j) {
        V a = low[count - 1 - j], b = high[j] - elapsed;
        order(a, b);
        low[count - 1 - j] = a, high[j] = b;
      }
      JQ_UNROLL(1)
      for (int half = 0; half < 2; ++half) sort_bitonic(low + half * count, count);
    }
  }

  int count_ = 1;
  int64_t pending_[kMost] = {};
  V elapsed_[kMost] = {};
};

// The tip. It is an object apart from the levels so that its address is never taken.
template <class T>
class SortedRows {
  using V = typename Lanes<T>::Vector;

 public:
  JQ_INLINE explicit SortedRows(Levels<T>& levels) : levels_(levels), is_long_(levels.size > kTip) { fetch(); }

  JQ_INLINE V first() const { return greater(tip_[0], V{}); }

  JQ_INLINE void age(V gap) {
    JQ_UNROLL(8)
    for (int j = 0; j < kTip; ++j) tip_[j] -= gap;
    elapsed_ += gap;
  }

  // Drop the least of the entries and `finish`, and keep the rest in order.
  JQ_INLINE void replace_first(V finish) {
    JQ_UNROLL(8)
    for (int j = 0; j < kTip - 1; ++j) tip_[j] = lesser(tip_[j + 1], greater(tip_[j], finish));
    tip_[kTip - 1] = greater(tip_[kTip - 1], finish);
    if (is_long_ && ++pending_ == kTip) {
      put();
      levels_.settle(elapsed_, false);
      fetch();
    }
  }

  // Bring every row of the levels up to date. The threads of a warp then merge at the same customers again.
  JQ_INLINE void flush() {
    put();
    levels_.settle(elapsed_, true);
    fetch();
  }

  // Age every entry by a last `gap`, and write the array out. There has been no `age` since the last `replace_first`.
  JQ_INLINE void write_back(Residuals<T> residuals, Lanes<T> lanes, V gap) {
    put();
    if (pending_ || !levels_.is_settled()) levels_.settle(elapsed_, true);
    const Rows<V> row = levels_.row;
    const int64_t size = levels_.size;
    for (int64_t j = 0; j < size; ++j) lanes.store(residuals.after, j, greater(row[j] - gap, V{}));
    for (int64_t j = size; j < residuals.rows; ++j) lanes.store(residuals.after, j, V{} + Lanes<T>::kInfinity);
  }

 private:
  JQ_INLINE void fetch() {
    JQ_UNROLL(8)
    for (int j = 0; j < kTip; ++j) tip_[j] = levels_.row[j];
    elapsed_ = V{}, pending_ = 0;
  }

  JQ_INLINE void put() {
    const Rows<V> row = levels_.row;
    JQ_UNROLL(8)
    for (int j = 0; j < kTip; ++j) row[j] = tip_[j];
  }

  Levels<T>& levels_;
  const bool is_long_;
  V tip_[kTip], elapsed_;
  int32_t pending_;
};

// `admit` of process/step.py, but for the ageing. Returns the offered wait. A `patience` is looked at if
// `is_impatient`.
template <class T, class V>
JQ_INLINE V admit(SortedRows<T>& servers, SortedRows<T>& places, bool is_bounded, bool has_places, V service,
                  bool is_impatient, V patience) {
  const V zero = {}, never = zero + Lanes<T>::kInfinity, wait = servers.first();
  V offered = wait, finish = wait + service, waited = wait;
  if (is_impatient) {
    finish = wait <= patience ? finish : zero;
    waited = lesser(wait, patience);
  }
  if (is_bounded) {
    const V until_room = has_places ? lesser(wait, places.first()) : wait;
    offered = until_room > zero ? never : wait;
    finish = until_room > zero ? zero : finish;
    waited = until_room > zero ? zero : waited;
  }
  servers.replace_first(finish);
  if (has_places) places.replace_first(waited);
  return offered;
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
