// One copy in a weighted ensemble: features.py, and the cloning in ensemble.py, of jaxqueue/methods/splitting.
//
// It stays in its workspace for a whole stretch of rounds. All its customers are in the rows below `top_`, and only
// those are looked at, cloned or given a leaf of the heap, so a table with room to spare costs nothing.
#pragma once

#include <algorithm>

#include "../events/ahead.h"
#include "../events/replication.h"
#include "redraw.h"

namespace jaxqueue::JQ_ISA {
namespace {

using namespace events;

constexpr int32_t kMostPrefetched = 160;  // rows: more would push each other out of the first-level cache

// What a customer of some class and status adds to the features. A free row has one too, so a scan needs no branch.
struct Part {
  typedef float Counts __attribute__((vector_size(16)));
  Counts counts;                // and last, 1 if it is watched
  Ticks is_timed, may_grow;     // all ones or 0
  int32_t first_slowness_cell;  // in `Parts::slowness`
};

struct Parts {
  std::vector<Part> each;
  std::vector<float> slowness;  // a row of zeros, then `Features::slowness`
  bool has_slowness;

  explicit Parts(const splitting::Call& call) : slowness(splitting::kAges) {
    using namespace splitting;
    const Features& features = call.features;
    const int32_t classes = call.process.sizes.classes;
    slowness.insert(slowness.end(), features.slowness, features.slowness + classes * kAges);
    has_slowness = std::any_of(slowness.begin(), slowness.end(), [](float value) { return value != 0; });
    for (int32_t kind = 0; kind < classes; ++kind) {
      each.emplace_back();
      for (const int32_t status : {kServing, kWaiting, kMoving}) {
        const float* adds = features.counts + (kind * kStatuses + status) * kCounts;
        const bool is_watched = features.is_watched[kind] && status != kMoving;
        const bool may_grow = status == kWaiting || features.ages_in_service[kind];
        const Part::Counts counts = {adds[0], adds[1], adds[2], static_cast<float>(is_watched)};
        each.push_back(Part{counts, -Ticks{is_watched}, -Ticks{may_grow}, status == kServing ? (kind + 1) * kAges : 0});
      }
    }
  }

  JQ_INLINE const Part& of(const Customer& customer) const {
    return each[customer.kind * splitting::kStatuses + customer.status];
  }
};

class Copy : Replication<DrawsAhead> {
 public:
  Copy(const splitting::Call& call, int64_t place, const Workspace& work, Drawn* drawn)
      : Replication(call.process, place, work, {drawn}),
        call_(call),
        drawn_(drawn),
        steps_(call.process.sizes.steps / call.rounds),
        source_dues_(2 * call.process.sizes.classes) {
    load();
    top_ = 0;
    for (int32_t row = 0; row < sizes_.rows; ++row) {
      if (work_.customers[row].status != kFree) top_ = row + 1;
      if (work_.customers[row].status == kFree) free_row(row, work_.customers[row].behind);
    }
    build_heap();
  }

  using Replication::store;

  Ticks now() const { return now_; }

  // An ensemble outgrows the nearer caches, and a step reads rows and draws that the processor cannot foresee.
  JQ_INLINE void prefetch() const {
    const auto lines = [](const void* first, int64_t bytes) {
      for (int64_t byte = 0; byte < bytes; byte += 64) __builtin_prefetch(static_cast<const char*>(first) + byte, 1);
    };
    lines(work_.customers, std::min(top_ + 1, kMostPrefetched) * sizeof(Customer));
    lines(work_.row_keys, 2 * std::min(rows_.leaves(), kMostPrefetched) * sizeof(int64_t));
    lines(work_.row_winners, 2 * std::min(rows_.leaves(), kMostPrefetched) * sizeof(int32_t));
    for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
      for (const Purpose purpose : {kGap, kService, kPatience}) {
        const Drawn& ahead = drawn_[kind * kPurposes + purpose];
        __builtin_prefetch(ahead.values + (work_.classes[kind].drawn[purpose] - ahead.first) % kAhead);
      }
    }
  }

  // Writes the features, and returns the number watched.
  int32_t look(const Parts& parts, float* __restrict found) const {
    using namespace splitting;
    Part::Counts counts = {};
    for (int32_t row = 0; row < top_; ++row) counts += parts.of(work_.customers[row]).counts;
    for (int count = 0; count < kCounts; ++count) found[count] = counts[count];
    found[kSlowness] = parts.has_slowness ? slowness(parts) : 0;
    found[kAge] = call_.features.sure_age ? age(parts) : 0;
    found[kPhaseFeature] = 0;
    for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
      const int32_t phase = state_.sources.phase[lane_ * sizes_.classes + kind];
      found[kPhaseFeature] += call_.features.phases[kind * (sizes_.phases + 1) + phase];
    }
    const Ticks whole = now_ >> kTickBits;
    found[kClock] = static_cast<int32_t>(whole) % call_.features.period + units_of(now_ - (whole << kTickBits));
    return counts[kCounts];
  }

  float oldest() const {
    Ticks oldest = now_;
    for (int32_t row = 0; row < top_; ++row) {
      const Customer& customer = work_.customers[row];
      const bool matters = (customer.status != kFree) & call_.features.matters[customer.kind];
      oldest = std::min(oldest, matters ? customer.entered : now_);
    }
    return units_of(oldest);
  }

  // Takes the state of `parent`, but keeps its own random streams, and lists the times to be drawn again.
  void clone(const Copy& parent, Redraws& redraws, uint32_t number) {
    now_ = parent.now_;
    calling_ = parent.calling_;
    orders_ = parent.orders_;
    numbers_ = parent.numbers_;
    is_calling_ = parent.is_calling_;
    is_full_ |= parent.is_full_;
    clone_customers(parent, redraws, number);
    clone_sources(parent, redraws, number);
  }

  // Once the times that `clone` listed have been drawn.
  void set_clocks() {
    for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
      state_.sources.due.set(lane_ * sizes_.classes + kind, source_dues_[2 * kind]);
      state_.sources.phase_due.set(lane_ * sizes_.classes + kind, source_dues_[2 * kind + 1]);
    }
    for (int32_t row = 0; row < out_of_line_; ++row) {
      Customer& customer = work_.customers[row];
      if (customer.status == kServing) customer.service = customer.due - customer.since;
    }
    load_clocks();
    build_heap();
  }

  // Takes a round's steps, noting them from `first_slot` on.
  void advance(int64_t first_slot, Ticks alarm) {
    state_.alarm.set(lane_, alarm);
    alarm_key_ = key_of(alarm, kAlarm);
    for (slot_ = first_slot; slot_ < first_slot + steps_; ++slot_) {
      const Ticks before = now_;
      top_ = std::max(top_, first_free_ + 1);
      if (!step()) note(Customer{}, kNothing, 0, 0);
      if (events_.elapsed) events_.elapsed[slot_] = units_of(now_ - before);
      if (events_.now.whole) events_.now.set(slot_, now_);
    }
  }

 private:
  JQ_INLINE float slowness(const Parts& parts) const {
    using namespace splitting;
    float sum = 0;
    for (int32_t row = 0; row < top_; ++row) {
      const Customer& customer = work_.customers[row];
      const int32_t cell = (bits_as<int32_t>(units_of(now_ - customer.since)) - kLeastAgeBits) >> kWithinAge;
      sum += parts.slowness[parts.of(customer).first_slowness_cell + std::clamp(cell, 0, kAges - 1)];
    }
    return sum;
  }

  JQ_INLINE float age(const Parts& parts) const {
    const splitting::Features& features = call_.features;
    Ticks longest = 0, longest_growing = 0;
    for (int32_t row = 0; row < top_; ++row) {
      const Customer& customer = work_.customers[row];
      const Part& part = parts.of(customer);
      Ticks time = now_ - (features.is_response && features.is_end_to_end ? customer.entered : customer.arrived);
      if (!features.is_response) {
        time -= (now_ - customer.since) & -Ticks{customer.status == kServing};
        if (features.is_end_to_end) time += static_cast<Ticks>(customer.waited * kTicksInUnit);
      }
      longest = std::max(longest, time & part.is_timed);
      longest_growing = std::max(longest_growing, time & part.is_timed & part.may_grow);
    }
    const float growing = units_of(longest_growing);
    return units_of(longest) > features.threshold ? features.sure_age : growing;
  }

  JQ_INLINE void free_row(int32_t row, int32_t next) {
    work_.customers[row] = {};
    work_.customers[row].behind = next;
  }

  // With leaves enough for the arrivals of a round or two, so that it seldom has to grow.
  void build_heap() {
    const int32_t leaves = std::min(top_ + steps_ + 2, sizes_.rows);
    rows_ = Heap(work_.row_keys, work_.row_winners, work_.row_orders, leaves);
    rows_.build([&](int32_t row) {
      const Customer& customer = work_.customers[row];
      const bool runs = (customer.status != kFree) & (customer.due < kNever);
      return runs ? key_of(customer.due, kFinish + customer.status - kServing) : Heap::idle(row);
    });
  }

  // The clone's rows are packed: first those who are in no line, then each line in order. Most copies were cloned a
  // few rounds ago, so the branches in any pass over a table are then easy to predict.
  //
  // A customer's draws are found by the order of its clock, since its row may be any.
  void clone_customers(const Copy& parent, Redraws& redraws, uint32_t number) {
    const Customer* const theirs = parent.work_.customers;
    const int32_t* const their_orders = parent.work_.row_orders;
    Customer* const ours = work_.customers;
    int32_t* const orders = work_.row_orders;
    const Ticks now = now_;
    const int32_t known = call_.redraw.known;
    int32_t* const picked = work_.sorting_winners;
    int32_t count = 0;
    for (int32_t row = 0, top = parent.top_; row < top; ++row) {
      picked[count] = row;
      count += (theirs[row].status == kServing) | (theirs[row].status == kMoving);
    }
    out_of_line_ = count;
    for (int32_t row = 0; row < count; ++row) {
      const Customer& original = theirs[picked[row]];
      const int32_t order = orders[row] = their_orders[picked[row]];
      ours[row] = original;
      if (original.due == now || original.number < known) continue;
      redraws.add(redraws.law_of(original.kind, kService), number, 2 * order, original.since, now, &ours[row].due);
    }
    for (int32_t at = 0; at < sizes_.stations; ++at) {
      work_.stations[at] = parent.work_.stations[at];
      for (uint64_t in_use = work_.stations[at].lines_in_use; in_use; in_use &= in_use - 1) {
        count = clone_line(parent, at * kMostPriorities + lowest_bit(in_use), count, redraws, number);
      }
      const int64_t from = parent.lane_ * sizes_.stations + at, to = lane_ * sizes_.stations + at;
      state_.stations.shift[to] = state_.stations.shift[from];
      state_.stations.shift_due.set(to, state_.stations.shift_due[from]);
    }
    for (int32_t row = count; row < top_; ++row) free_row(row, row + 1 < sizes_.rows ? row + 1 : kNone);
    top_ = count;
    first_free_ = count < sizes_.rows ? count : kNone;
  }

  // Into the rows from `first` on. Returns the row after its last.
  int32_t clone_line(const Copy& parent, int32_t line, int32_t first, Redraws& redraws, uint32_t number) {
    int32_t row = first;
    for (int32_t theirs = parent.work_.lines[line].first; theirs != kNone; ++row) {
      const Customer& original = parent.work_.customers[theirs];
      Customer& customer = work_.customers[row] = original;
      const int32_t order = work_.row_orders[row] = parent.work_.row_orders[theirs];
      theirs = original.behind;
      customer.ahead = row - 1;
      customer.behind = row + 1;
      redraws.add_unstarted(redraws.law_of(original.kind, kService), number, 2 * order + 1, &customer.service);
      if (original.due == now_) continue;
      redraws.add(redraws.law_of(original.kind, kPatience), number, 2 * order, original.since, now_, &customer.due);
    }
    work_.customers[first].ahead = work_.customers[row - 1].behind = kNone;
    work_.lines[line] = {first, row - 1};
    return row;
  }

  // Their draws count down from position 0.
  void clone_sources(const Copy& parent, Redraws& redraws, uint32_t number) {
    const Sources& sources = state_.sources;
    for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
      const int64_t from = parent.lane_ * sizes_.classes + kind, to = lane_ * sizes_.classes + kind;
      for (int32_t* column : {sources.phase, sources.batch_left, sources.row, sources.block_left}) {
        column[to] = column[from];
      }
      sources.since.set(to, sources.since[from]);
      sources.phase_since.set(to, sources.phase_since[from]);
      Ticks& due = source_dues_[2 * kind] = sources.due[from];
      Ticks& phase_due = source_dues_[2 * kind + 1] = sources.phase_due[from];
      if (phase_due == now_) continue;
      const int32_t phase = sources.phase[to], position = -2 * (kind + 1);
      if (due != now_) {
        const float slowness = tables_.slowness[kind * sizes_.phases + phase];
        redraws.add(redraws.law_of(kind, kGap), number, position, sources.since[to], now_, &due, slowness);
      }
      if (tables_.is_chain[kind]) {
        redraws.add_stay(number, position + 1, now_, &phase_due, tables_.mean_stays[kind * sizes_.stays + phase]);
      }
    }
  }

  const splitting::Call& call_;
  const Drawn* const drawn_;
  const int32_t steps_;
  int32_t top_, out_of_line_;
  std::vector<Ticks> source_dues_;  // of each class's gap and phase, while they are drawn again
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
