// The heap that finds the earliest clock.
#pragma once

#include "views.h"

namespace jaxqueue::events {
namespace {

// A heap in the form of a tournament: each clock keeps its own leaf, and each node above holds its earlier child.
//
// Setting or stopping any clock replays one path to the root. That path is known beforehand, so unlike the sifting of
// a binary heap it has no branch to mispredict, and the threads of a GPU stay together.
class Heap {
 public:
  // A clock that is not running. Each has a key of its own, so that only true ties take the slow branch.
  static JQ_INLINE int64_t idle(int32_t leaf) { return kIdle + leaf; }

  // `keys` and `winners` have 2 * `leaves` entries. Of equal keys, the leaf with the lower of `orders` wins.
  JQ_INLINE Heap(int64_t* keys, int32_t* winners, const int32_t* orders, int32_t leaves)
      : keys_(keys), winners_(winners), orders_(orders), leaves_(leaves) {}

  // Sets the key of each leaf at once, in linear time.
  template <class KeyOf>
  JQ_INLINE void build(KeyOf key_of) {
    for (int32_t leaf = 0; leaf < leaves_; ++leaf) {
      keys_[leaves_ + leaf] = key_of(leaf);
      winners_[leaves_ + leaf] = leaf;
    }
    for (int32_t node = leaves_ - 1; node > 0; --node) {
      const int32_t left = 2 * node, right = left + 1;
      const bool is_tie = keys_[left] == keys_[right];
      const bool right_wins = is_tie ? orders_[winners_[right]] < orders_[winners_[left]] : keys_[right] < keys_[left];
      keys_[node] = keys_[left + right_wins];
      winners_[node] = winners_[left + right_wins];
    }
  }

  JQ_INLINE void set(int32_t leaf, int64_t key) {
    int64_t* const keys = keys_;
    int32_t* const winners = winners_;
    uint64_t node = leaves_ + leaf;
    int32_t winner = leaf;
    keys[node] = key;
    while (node > 1) {
      const int64_t rival_key = keys[node ^ 1];
      const int32_t rival = winners[node ^ 1];
      if (__builtin_expect(rival_key == key, 0) && orders_[rival] < orders_[winner]) winner = rival;
      // By a mask, since a compiler would make a branch of two choices on one condition.
      winner ^= (winner ^ rival) & -static_cast<int32_t>(rival_key < key);
      key = rival_key < key ? rival_key : key;
      node >>= 1;
      keys[node] = key;
      winners[node] = winner;
    }
  }

  JQ_INLINE void stop(int32_t leaf) {
    if (keys_[leaves_ + leaf] < kIdle) set(leaf, idle(leaf));
  }

  // The least key of all leaves but this one.
  JQ_INLINE int64_t least_other_key(int32_t leaf) const {
    int64_t least = kIdle;
    for (uint64_t node = leaves_ + leaf; node > 1; node >>= 1) least = keys_[node ^ 1] < least ? keys_[node ^ 1] : least;
    return least;
  }

  JQ_INLINE int32_t leaves() const { return leaves_; }
  JQ_INLINE bool is_empty() const { return keys_[1] >= kIdle; }
  JQ_INLINE int64_t least_key() const { return keys_[1]; }
  JQ_INLINE int32_t least_leaf() const { return winners_[1]; }

 private:
  static constexpr int64_t kIdle = int64_t{1} << 62;

  int64_t* keys_;
  int32_t* winners_;
  const int32_t* orders_;
  int32_t leaves_;
};

// Clocks are ordered by time, then by their kind.
JQ_INLINE int64_t key_of(Ticks due, int32_t ring) { return due << 3 | ring; }
JQ_INLINE Ticks due_of(int64_t key) { return key >> 3; }
JQ_INLINE int32_t ring_of(int64_t key) { return key & 7; }

}  // namespace
}  // namespace jaxqueue::events
