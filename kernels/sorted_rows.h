// The sorted arrays of one vector of replications.
//
// A customer removes at most the first entry, so n customers never reach past the first n entries. Customers are
// therefore stepped through a tip of 8 rows alone, held in registers. Every 8 customers the tip is merged into the
// first 64 rows, every 64 those are merged into the first 256, and so on by fours.
#pragma once

#include "step.h"
#include "vectors.h"

namespace jaxqueue::JQ_ISA {
namespace {

constexpr int64_t kTip = 8;

// The stages of a bitonic merge on `kRows` rows `step` apart, in registers.
template <int kRows, class V>
JQ_INLINE void order_spaced(V* row, int64_t step) {
  V v[kRows];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) v[i] = row[i * step];
#pragma GCC unroll 3
  for (int reach = kRows / 2; reach; reach /= 2) {
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      if (!(i & reach)) order(v[i], v[i + reach]);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) row[i * step] = v[i];
}

// `count` is kFront times a power of 4.
template <class V>
void sort_bitonic(V* row, int64_t count) {
  static_assert(kFront == 64);
  if (count == kFront) {
    for (int64_t i = 0; i < 8; ++i) order_spaced<8>(row + i, 8);
    for (int64_t i = 0; i < 8; ++i) order_spaced<8>(row + 8 * i, 1);
    return;
  }
  const int64_t quarter = count / 4;
  for (int64_t i = 0; i < quarter; ++i) order_spaced<4>(row + i, quarter);
  for (int64_t i = 0; i < 4; ++i) sort_bitonic(row + i * quarter, quarter);
}

// Batcher's odd-even merge of two sorted runs of eight, in registers.
template <class V>
JQ_INLINE void merge_sixteen(V (&v)[16]) {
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

// The rows in scratch memory. Level 0 is the tip's run of 8, and level k > 0 the first kFront * 4^(k - 1) rows.
template <class T>
class Levels {
  using V = typename Lanes<T>::Vector;

 public:
  // A level pays only if it fills within the `customers` to come.
  Levels(Residuals<T> residuals, Lanes<T> lanes, int64_t customers) : row(static_cast<V*>(residuals.scratch)) {
    for (int64_t beyond = residuals.rows; size < beyond;) {
      const int64_t middle = (size + beyond) / 2;
      is_padding(lanes.load(residuals.before, middle)) ? beyond = middle : size = middle + 1;
    }
    if (size > 3 * kFront) ++count_;
    while (count_ > 1 && count_ < kMost && run(count_) <= customers && 2 * run(count_) < size) ++count_;
    for (int64_t j = 0; j < size; ++j) row[j] = lanes.load(residuals.before, j);
    for (int64_t j = size; j < size + run(count_ - 1); ++j) row[j] = V{} + Lanes<T>::kInfinity;
  }

  // Age the rows behind the tip by `elapsed`, and carry the tip's late entries up through them.
  // If `finally`, do so for every level, and not only for those that are due.
  __attribute__((noinline)) void settle(V elapsed, bool finally) {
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

  bool is_settled() const {
    for (int level = 1; level < count_; ++level) {
      if (pending_[level]) return false;
    }
    return true;
  }

  V* const row;
  int64_t size = 0;  // rows that are not padding in some lane

 private:
  static constexpr int kMost = 6;

  static constexpr int64_t run(int level) { return level ? kFront << 2 * (level - 1) : kTip; }
  int64_t end(int level) const { return level + 1 < count_ ? run(level + 1) : size; }

  static bool is_padding(V value) {
    for (int64_t lane = 0; lane < Lanes<T>::kCount; ++lane) {
      if (value[lane] != Lanes<T>::kInfinity) return false;
    }
    return true;
  }

  JQ_INLINE void settle_tip(V elapsed) {
    V* __restrict low = row;
    V v[16];
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) v[i] = low[i];
    for (const V* last = row + end(0); low + kTip < last; low += kTip) {
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) v[8 + i] = low[8 + i] - elapsed;
      merge_sixteen(v);
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) low[i] = v[i], v[i] = v[8 + i];
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) low[i] = v[i];
  }

  void settle_level(int level, V elapsed) {
    const int64_t count = run(level);
    for (V* low = row; low + count < row + end(level); low += count) {
      V* high = low + count;
      for (int64_t j = 0; j < count; ++j) {
        V a = low[count - 1 - j], b = high[j] - elapsed;
        order(a, b);
        low[count - 1 - j] = a, high[j] = b;
      }
      sort_bitonic(low, count);
      sort_bitonic(high, count);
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

  // Each `age` is followed by a `replace_first`.
  JQ_INLINE void age(V gap) {
#pragma GCC unroll 8
    for (int j = 0; j < kTip; ++j) tip_[j] -= gap;
    elapsed_ += gap;
  }

  // Drop the least of the entries and `finish`, and keep the rest in order.
  JQ_INLINE void replace_first(V finish) {
#pragma GCC unroll 8
    for (int j = 0; j < kTip - 1; ++j) tip_[j] = lesser(tip_[j + 1], greater(tip_[j], finish));
    tip_[kTip - 1] = greater(tip_[kTip - 1], finish);
    if (is_long_ && ++pending_ == kTip) {
      put();
      levels_.settle(elapsed_, false);
      fetch();
    }
  }

  // Age every entry by a last `gap`, and write the array out.
  JQ_INLINE void write_back(Residuals<T> residuals, Lanes<T> lanes, V gap) {
    put();
    if (pending_ || !levels_.is_settled()) levels_.settle(elapsed_, true);
    const V* row = levels_.row;
    const int64_t size = levels_.size;
    for (int64_t j = 0; j < size; ++j) lanes.store(residuals.after, j, greater(row[j] - gap, V{}));
    for (int64_t j = size; j < residuals.rows; ++j) lanes.store(residuals.after, j, V{} + Lanes<T>::kInfinity);
  }

 private:
  JQ_INLINE void fetch() {
#pragma GCC unroll 8
    for (int j = 0; j < kTip; ++j) tip_[j] = levels_.row[j];
    elapsed_ = V{}, pending_ = 0;
  }

  JQ_INLINE void put() {
    V* row = levels_.row;
#pragma GCC unroll 8
    for (int j = 0; j < kTip; ++j) row[j] = tip_[j];
  }

  Levels<T>& levels_;
  const bool is_long_;
  V tip_[kTip], elapsed_;
  int64_t pending_;
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
