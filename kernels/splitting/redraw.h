// The rest of a time given its age: jaxqueue/methods/splitting/redraw.py.
//
// The times of all the clones of a round are listed by law, and drawn in vectors whenever a list is full.
#pragma once

#include <vector>

#include "../events/sources.h"
#include "../stages.h"
#include "views.h"

namespace jaxqueue::JQ_ISA {
namespace {

using namespace events;

class Redraws {
 public:
  explicit Redraws(const splitting::Call& call)
      : call_(call), lists_(2 * call.process.sizes.laws + 1), varying_(call.process.sizes.classes * kPurposes) {
    for (size_t i = 0; i < varying_.size(); ++i) {
      const int32_t law = call.redraw.law_of[i];
      varying_[i] = law != kNone && call.redraw.ages[law].memory != splitting::kConstant ? law : kNone;
    }
  }

  // `kNone` if the time is kept.
  JQ_INLINE int32_t law_of(int32_t kind, Purpose purpose) const { return varying_[kind * kPurposes + purpose]; }

  // A clock that has run from `since` to `now`. Its draw is at `position` in the stream of the clone `number`.
  JQ_INLINE void add(int32_t law, uint32_t number, int32_t position, Ticks since, Ticks now, Ticks* due,
                     float slowness = 1) {
    if (law != kNone) put(2 * law, number, position, since, now, due, slowness);
  }

  JQ_INLINE void add_unstarted(int32_t law, uint32_t number, int32_t position, Ticks* length) {
    if (law != kNone) put(2 * law + 1, number, position, 0, 0, length, 1);
  }

  JQ_INLINE void add_stay(uint32_t number, int32_t position, Ticks now, Ticks* due, float mean) {
    put(lists_.size() - 1, number, position, now, now, due, mean);
  }

  void finish() {
    for (size_t list = 0; list < lists_.size(); ++list) {
      if (lists_[list].count) draw(list);
    }
  }

 private:
  static constexpr int kLength = 64;
  static constexpr float kClose = 1e-3f;
  using Floats = Row<float, kLength>;

  struct List {
    Row<uint32_t, kLength> numbers, positions;
    Floats factors;
    Ticks since[kLength], now[kLength], *results[kLength];
    int32_t count;
  };

  JQ_INLINE void put(size_t which, uint32_t number, int32_t position, Ticks since, Ticks now, Ticks* result,
                     float factor) {
    List& list = lists_[which];
    const int32_t i = list.count++;
    list.numbers[i] = number;
    list.positions[i] = position;
    list.factors[i] = factor;
    list.since[i] = since;
    list.now[i] = now;
    list.results[i] = result;
    if (i + 1 == kLength) draw(which);
  }

  __attribute__((noinline)) void draw(size_t which) {
    List& list = lists_[which];
    const int32_t law = which / 2;
    Floats more, rests;
    exponentials(call_.ensemble.keys + 2, list.numbers, list.positions, more);
    if (which == lists_.size() - 1) {
      rests = more;
    } else if (which % 2 || call_.redraw.ages[law].memory == splitting::kNoMemory) {
      quantiles(call_.process.tables.laws[law], more, rests.values);
    } else {
      given_ages(call_.process.tables.laws[law], call_.redraw.ages[law], list, more, rests);
    }
    for (int32_t i = 0; i < list.count; ++i) *list.results[i] = list.now[i] + duration(rests[i] * list.factors[i]);
    list.count = 0;
  }

  // An atom is counted from when its clock began, so that it ties as it should. Its `now` is moved back to then.
  static void given_ages(const QuantileTable& law, const splitting::AgeTable& by_age, List& list, Floats& more,
                         Floats& rests) {
    const HazardTable& table = by_age.hazard;
    Floats ages, hazards, wholes, seeming_ages;
    Row<int32_t, kLength> cells;
    for (int i = 0; i < kLength; ++i) ages[i] = i < list.count ? units_of(list.now[i] - list.since[i]) : 0;
    for (int i = 0; i < kLength; ++i) hazards[i] = ages[i] + 0.5f / kTicksInUnit;
    find_cells(table.cell_of, hazards, cells);
    for (int i = 0; i < kLength; ++i) {
      const int64_t cell = singly(cells[i]);
      hazards[i] = table.hazards[cell] + table.slopes[cell] * greatest(ages[i] - table.ages[cell], 0.0f);
    }
    for (int i = 0; i < kLength; ++i) more[i] += hazards[i];
    quantiles(law, more, wholes.values);
    if (by_age.memory == splitting::kAtoms) {
      for (int i = 0; i < list.count; ++i) {
        const bool is_to_come = wholes[i] > ages[i];
        rests[i] = is_to_come ? wholes[i] : 0;
        list.now[i] = is_to_come ? list.since[i] : list.now[i];
      }
      return;
    }
    quantiles(law, hazards, seeming_ages.values);
    for (int i = 0; i < kLength; ++i) {
      const bool is_close = fabsf(seeming_ages[i] - ages[i]) < kClose * ages[i];
      rests[i] = greatest(wholes[i] - (is_close ? seeming_ages[i] : ages[i]), 0.0f);
    }
  }

  const splitting::Call& call_;
  std::vector<List> lists_;  // for each law its clocks and its unstarted times, and last the stays of phases
  std::vector<int32_t> varying_;
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
