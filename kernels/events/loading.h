// Moving a replication between the arrays of its state and its workspace. Included by replication.h.
#pragma once

namespace jaxqueue::events {
namespace {

// No standard exponential from 64 bits reaches this.
constexpr float kBeyondHazards = 64;

template <class Draws>
JQ_INLINE void Replication<Draws>::load() {
  now_ = state_.now[lane_];
  alarm_key_ = key_of(state_.alarm[lane_], kAlarm);
  calling_ = state_.calling[lane_];
  orders_ = state_.orders[lane_];
  numbers_ = state_.numbers[lane_];
  is_full_ = state_.is_full[lane_];
  for (int32_t at = 0; at < sizes_.stations; ++at) {
    const int64_t i = lane_ * sizes_.stations + at;
    const int32_t servers = tables_.servers[at * sizes_.shifts + state_.stations.shift[i]];
    work_.stations[at] = {servers, state_.stations.busy[i], 0, tables_.room[at], 0, kNone};
  }
  load_classes();
  load_clocks();
  load_customers();
  is_calling_ = ready_head() != kNone;
}

template <class Draws>
JQ_INLINE void Replication<Draws>::load_classes() {
  for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
    Class& type = work_.classes[kind];
    const int32_t* needs = tables_.needs + kind * sizes_.stations;
    type.home = tables_.home[kind];
    type.need = needs[type.home];
    type.reserve = tables_.reserve[kind];
    type.priority = tables_.priority[kind];
    type.holds_several = false;
    for (int32_t at = 0; at < sizes_.stations; ++at) type.holds_several |= needs[at] && at != type.home;
    for (int32_t outcome = 0; outcome < kOutcomes; ++outcome) {
      const int32_t route = kind * kOutcomes + outcome;
      type.is_routed[outcome] = tables_.route_edges[route * sizes_.route_edges] < kBeyondHazards;
      type.successor[outcome] = tables_.successors[route * sizes_.successors];
    }
    for (int32_t purpose = 0; purpose < kPurposes; ++purpose) {
      const int32_t law = tables_.law_of[kind * kPurposes + purpose];
      type.laws[purpose] = law == kNone ? nullptr : tables_.laws + law;
      type.drawn[purpose] = state_.sources.drawn[(lane_ * sizes_.classes + kind) * kPurposes + purpose];
    }
  }
}

// Only the clocks that run have a leaf, which keeps their heap shallow.
template <class Draws>
JQ_INLINE void Replication<Draws>::load_clocks() {
  int32_t count = 0;
  const auto add = [&](int32_t owner, Ticks due, Ring ring, bool may_run = false) {
    if (due == kNever && !may_run) return kNone;
    work_.clock_owners[count] = owner;
    work_.clock_keys[count] = key_of(due, ring);
    return count++;
  };
  for (int32_t at = 0; at < sizes_.stations; ++at) {
    work_.stations[at].shift_clock = add(at, state_.stations.shift_due[lane_ * sizes_.stations + at], kShift);
  }
  for (int32_t kind = 0; kind < sizes_.classes; ++kind) {
    work_.classes[kind].phase_clock = add(kind, arrivals_.phase_due(kind), kPhaseChange);
    work_.classes[kind].arrival_clock = add(kind, arrivals_.due(kind), kArrive, arrivals_.phase_due(kind) < kNever);
  }
  // Leaves that never ring make the count a power of 2 where there is room, so that all paths are of one length.
  const int32_t most = sizes_.stations + 2 * sizes_.classes;
  while (!count || (count & (count - 1) && count < most)) add(0, kNever, kArrive, true);
  // The keys wait in the half of the array that `build` fills last.
  clocks_ = Heap(work_.clock_keys, work_.clock_winners, work_.clock_owners, count);
  clocks_.build([&](int32_t leaf) { return work_.clock_keys[leaf]; });
}

template <class Draws>
JQ_INLINE void Replication<Draws>::load_customers() {
  const Customers& table = state_.customers;
  first_free_ = kNone;
  int32_t in_use = 0;
  for (int32_t row = sizes_.rows - 1; row >= 0; --row) {
    const int64_t i = lane_ * sizes_.rows + row;
    Customer& customer = work_.customers[row];
    if (table.status[i] == kFree) {
      customer.status = kFree;
      customer.behind = first_free_;
      first_free_ = row;
      continue;
    }
    customer = {table.entered[i], table.arrived[i], table.since[i], table.service[i], table.due[i], table.status[i],
                table.kind[i],    table.number[i],  table.held[i],  table.waited[i],  kNone,        kNone};
    work_.row_orders[row] = table.order[i];
    if (!in_use) in_use = row + 1;
  }
  build_rows(in_use);
  Heap waiting = sorted([](const Customer& customer) -> int64_t { return customer.status == kWaiting ? 0 : kNone; });
  for (; !waiting.is_empty(); waiting.stop(waiting.least_leaf())) join_line(waiting.least_leaf());
}

// The heap spans only the first `count` rows, rounded up to a power of 2 so that all its paths are of one length.
// Low rows are taken first, so a large table does not make it deep.
template <class Draws>
JQ_INLINE void Replication<Draws>::build_rows(int32_t count) {
  int32_t leaves = 1;
  while (leaves < count) leaves *= 2;
  rows_ = Heap(work_.row_keys, work_.row_winners, work_.row_orders, leaves < sizes_.rows ? leaves : sizes_.rows);
  rows_.build([&](int32_t row) {
    const Customer& customer = work_.customers[row];
    const bool runs = customer.status != kFree && customer.due < kNever;
    return runs ? key_of(customer.due, kFinish + customer.status - kServing) : Heap::idle(row);
  });
}

template <class Draws>
JQ_INLINE void Replication<Draws>::store() const {
  state_.now.set(lane_, now_);
  state_.calling[lane_] = calling_;
  state_.orders[lane_] = orders_;
  state_.numbers[lane_] = numbers_;
  state_.is_full[lane_] = is_full_;
  for (int32_t at = 0; at < sizes_.stations; ++at) {
    state_.stations.busy[lane_ * sizes_.stations + at] = work_.stations[at].busy;
    state_.stations.waiting[lane_ * sizes_.stations + at] = work_.stations[at].waiting;
  }
  for (int32_t i = 0; i < sizes_.classes * kPurposes; ++i) {
    state_.sources.drawn[lane_ * sizes_.classes * kPurposes + i] = work_.classes[i / kPurposes].drawn[i % kPurposes];
  }
  const Customers& table = state_.customers;
  for (int32_t row = 0; row < sizes_.rows; ++row) {
    const int64_t i = lane_ * sizes_.rows + row;
    const Customer& customer = work_.customers[row];
    if (customer.status == kFree) {
      if (table.status[i] != kFree) table.due.set(i, kNever);
      table.status[i] = kFree;
      continue;
    }
    table.status[i] = customer.status;
    table.kind[i] = customer.kind;
    table.number[i] = customer.number;
    table.order[i] = work_.row_orders[row];
    table.held[i] = customer.held;
    table.waited[i] = customer.waited;
    table.entered.set(i, customer.entered);
    table.arrived.set(i, customer.arrived);
    table.since.set(i, customer.since);
    table.service.set(i, customer.service);
    table.due.set(i, customer.due);
  }
}

}  // namespace
}  // namespace jaxqueue::events
