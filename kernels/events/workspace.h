// The working memory of one replication.
#pragma once

#include "views.h"

namespace jaxqueue::events {
namespace {

struct Customer {
  Ticks entered, arrived, since, service, due;
  int32_t status, kind, number, held;
  float waited;
  int32_t behind, ahead;  // its neighbours in line; for a free row, `behind` is the next free one
};

// All that a visit needs to know of its class, in one place.
struct Class {
  int32_t home, need, reserve, priority;
  bool holds_several;
  bool is_routed[kOutcomes];  // whether the next class is left to chance
  int32_t successor[kOutcomes];
  const QuantileTable* laws[kPurposes];
  uint32_t drawn[kPurposes];
  int32_t arrival_clock, phase_clock;
};

struct Station {
  int32_t servers, busy, waiting, room;
  uint64_t lines_in_use;  // a bit for each priority that somebody is waiting at
  int32_t shift_clock;
};

struct Line {
  int32_t first, last;
};

// Arrays carved from one block, which must be aligned to 8 bytes. With no block, it only counts the `bytes`.
struct Workspace {
  uintptr_t bytes = 0;
  Customer* customers;
  Class* classes;
  Station* stations;
  Line* lines;
  int64_t *row_keys, *clock_keys, *sorting_keys;
  int32_t *row_winners, *clock_winners, *sorting_winners;
  int32_t *row_orders, *clock_owners;

  JQ_INLINE Workspace(const Sizes& sizes, void* block) {
    const int64_t rows = sizes.rows, clocks = sizes.stations + 2 * sizes.classes;
    carve(block, customers, rows);
    carve(block, classes, sizes.classes);
    carve(block, stations, sizes.stations);
    carve(block, lines, sizes.stations * kMostPriorities);
    carve(block, row_keys, 2 * rows);
    carve(block, row_winners, 2 * rows);
    carve(block, row_orders, rows);
    carve(block, clock_keys, 2 * clocks);
    carve(block, clock_winners, 2 * clocks);
    carve(block, clock_owners, clocks);
    carve(block, sorting_keys, 2 * rows);
    carve(block, sorting_winners, 2 * rows);
  }

 private:
  template <class T>
  JQ_INLINE void carve(void* block, T*& array, int64_t count) {
    array = reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(block) + bytes);
    bytes += (count * sizeof(T) + 7) / 8 * 8;
  }
};

}  // namespace
}  // namespace jaxqueue::events
