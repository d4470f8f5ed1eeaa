// One replication of the event process: jaxqueue/process/events/step.py.
//
// The table of customers is loaded into a heap of clocks and a linked line for each station and priority, stepped
// through many events, and stored again. An event takes time in the log of the customers present.
#pragma once

#include "sources.h"

namespace jaxqueue::events {
namespace {

JQ_INLINE int lowest_bit(uint64_t word) {
#ifdef __CUDA_ARCH__
  return __ffsll(word) - 1;
#else
  return __builtin_ctzll(word);
#endif
}

// A choice with no branch to mispredict.
JQ_INLINE int32_t pick(bool condition, int32_t if_true, int32_t if_false) {
  return if_false ^ ((if_true ^ if_false) & -static_cast<int32_t>(condition));
}

template <class Draws>
class Replication {
 public:
  JQ_INLINE Replication(const Call& call, int64_t lane, const Workspace& work, Draws draws)
      : sizes_(call.sizes),
        tables_(call.tables),
        state_(call.state),
        events_(call.events),
        lane_(lane),
        work_(work),
        arrivals_(call, lane, work.classes, draws),
        rows_(work.row_keys, work.row_winners, work.row_orders, call.sizes.rows),
        clocks_(work.clock_keys, work.clock_winners, work.clock_owners, 1) {}

  JQ_INLINE void run() {
    load();
    defers_moves_ = true;
    // With no column of time, only the ends of visits can be read. Leaving out the rest halves the records.
    keeps_all_ = events_.elapsed || events_.now.whole || !(events_.wait || events_.total_wait);
    const int64_t last = (lane_ + 1) * sizes_.steps;
    for (slot_ = lane_ * sizes_.steps; slot_ < last; slot_ += is_noted_) {
      const Ticks before = now_;
      is_noted_ = false;
      if (!step() && (keeps_all_ || is_resting_)) note(Customer{}, kNothing, 0, 0);
      if (!keeps_all_) continue;
      if (events_.elapsed) events_.elapsed[slot_] = units_of(now_ - before);
      if (events_.now.whole) events_.now.set(slot_, now_);
    }
    store();
  }

 protected:
  // Returns whether a visit began or ended, which it has then noted.
  JQ_INLINE bool step() {
    if (is_calling_) return call_next(), false;
    if (mover_ != kNone) {
      const int32_t row = mover_;
      const int64_t key = key_of(now_, kMove);
      mover_ = kNone;
      if (rows_.least_other_key(row) > key) return visit(row, kNever, kNever), true;
      rows_.set(row, key);
    }
    const bool is_row = rows_.least_key() < clocks_.least_key();
    const int64_t key = is_row ? rows_.least_key() : clocks_.least_key();
    if (key > alarm_key_ || is_full_) {
      is_resting_ = true;
      if (!is_full_) now_ = due_of(alarm_key_);
      return false;
    }
    now_ = due_of(key);
    const int32_t ring = ring_of(key);
    if (ring == kFinish) return finish(rows_.least_leaf()), true;
    if (ring == kMove) return visit(rows_.least_leaf(), kNever, kNever), true;
    if (ring == kAbandon) return abandon(rows_.least_leaf()), true;
    const int32_t owner = work_.clock_owners[clocks_.least_leaf()];
    if (ring == kArrive) return arrive(owner);
    ring == kShift ? change_shift(owner) : change_phase(owner);
    return false;
  }

  JQ_INLINE bool arrive(int32_t kind) {
    const int32_t row = first_free_;
    if (row == kNone) return is_full_ = true, false;
    if (__builtin_expect(row >= rows_.leaves(), 0)) build_rows(row + 1);
    Customer& customer = work_.customers[row];
    first_free_ = customer.behind;
    customer.kind = kind;
    customer.number = numbers_++;
    customer.entered = now_;
    customer.held = 0;
    customer.waited = 0;
    Ticks service = kNever, patience = kNever;
    arrivals_.read_trace(kind, service, patience);
    clocks_.set(work_.classes[kind].arrival_clock, key_of(arrivals_.count_arrival(kind, now_), kArrive));
    visit(row, service, patience);
    return true;
  }

  // A `service` or `patience` of `kNever` is drawn.
  JQ_INLINE void visit(int32_t row, Ticks service, Ticks patience) {
    Customer& customer = work_.customers[row];
    const int32_t kind = customer.kind;
    Class& type = work_.classes[kind];
    Station& station = work_.stations[calling_ = type.home];
    const uint32_t service_position = type.drawn[kService]++, patience_position = type.drawn[kPatience]++;
    customer.service = service < kNever ? service : arrivals_.service(kind, service_position);
    customer.arrived = customer.since = now_;
    const bool is_first = !(station.lines_in_use << (kMostPriorities - 1 - type.priority));
    if (is_first & fits(kind)) {
      // The definition has it join the line for an instant, which sets a clock.
      ++orders_;
      start(row);
    } else if (station.waiting < station.room) {
      join_line(row);
      const bool gives_up = type.laws[kPatience];
      if (gives_up && patience == kNever) patience = duration(arrivals_.at(kind, kPatience, patience_position));
      set_clock(row, kWaiting, gives_up ? now_ + patience : kNever);
    } else {
      return leave(row, kLost);
    }
    if (keeps_all_) note(customer, kJoined, 0, 0);
  }

  JQ_INLINE bool fits(int32_t kind) const {
    const Class& type = work_.classes[kind];
    if (!type.holds_several) return has_free(type.home, type.need, type.reserve);
    for (int32_t at = 0; at < sizes_.stations; ++at) {
      if (!has_free(at, tables_.needs[kind * sizes_.stations + at], type.reserve)) return false;
    }
    return true;
  }

  JQ_INLINE bool has_free(int32_t at, int32_t need, int32_t reserve) const {
    return !need | (work_.stations[at].busy + need + reserve <= work_.stations[at].servers);
  }

  // Takes a customer's servers, or with a `sign` of -1 gives them back.
  JQ_INLINE void hold(const Customer& customer, int32_t sign) {
    const Class& type = work_.classes[customer.kind];
    if (!type.holds_several) return void(work_.stations[type.home].busy += sign * customer.held);
    for (int32_t at = 0; at < sizes_.stations; ++at) {
      work_.stations[at].busy += sign * tables_.needs[customer.kind * sizes_.stations + at];
    }
  }

  JQ_INLINE void start(int32_t row) {
    Customer& customer = work_.customers[row];
    customer.held = work_.classes[customer.kind].need;
    hold(customer, 1);
    set_clock(row, kServing, now_ + customer.service);
  }

  JQ_INLINE void set_clock(int32_t row, Status status, Ticks due) {
    Customer& customer = work_.customers[row];
    customer.status = status;
    customer.since = now_;
    customer.due = due;
    work_.row_orders[row] = orders_++;
    if (status == kMoving && defers_moves_) return void(mover_ = row);
    due < kNever ? rows_.set(row, key_of(due, kFinish + status - kServing)) : rows_.stop(row);
  }

  // The first in line at the calling station, or `kNone` if there is none who can start.
  JQ_INLINE int32_t ready_head() const {
    const Station& station = work_.stations[calling_];
    const uint64_t in_use = station.lines_in_use;
    // As one condition, which is all but certain once the head has started. Each branch left to chance is costly.
    if (!(in_use & -static_cast<uint64_t>(station.busy < station.servers))) return kNone;
    const int32_t row = work_.lines[calling_ * kMostPriorities + lowest_bit(in_use)].first;
    return fits(work_.customers[row].kind) ? row : kNone;
  }

  JQ_INLINE void call_next() {
    const int32_t row = ready_head();
    if (row == kNone) return;
    leave_line(row);
    start(row);
    is_calling_ = ready_head() != kNone;
  }

  JQ_INLINE void finish(int32_t row) {
    const Customer& customer = work_.customers[row];
    calling_ = work_.classes[customer.kind].home;
    hold(customer, -1);
    leave(row, kServed);
    call_next();
  }

  JQ_INLINE void abandon(int32_t row) {
    calling_ = work_.classes[work_.customers[row].kind].home;
    leave_line(row);
    leave(row, kAbandoned);
    call_next();
  }

  JQ_INLINE void leave(int32_t row, Happening outcome) {
    Customer& customer = work_.customers[row];
    Class& type = work_.classes[customer.kind];
    const uint32_t position = type.drawn[kRoute]++;
    int32_t following = type.successor[outcome];
    if (type.is_routed[outcome]) {
      const int32_t route = customer.kind * kOutcomes + outcome;
      const float hazard = arrivals_.at(customer.kind, kRoute, position);
      const int32_t choice = choose(tables_.route_edges + route * sizes_.route_edges, sizes_.route_edges, hazard);
      following = tables_.successors[route * sizes_.successors + choice];
    }
    const float wait = units_of((outcome == kServed ? customer.since : now_) - customer.arrived);
    note(customer, outcome, following == kNone, wait);
    if (following == kNone) {
      customer.status = kFree;
      customer.behind = first_free_;
      first_free_ = row;
      rows_.stop(row);
    } else {
      customer.kind = following;
      customer.waited += wait;
      set_clock(row, kMoving, now_);
    }
  }

  JQ_INLINE void note(const Customer& customer, Happening happening, int32_t leaves, float wait) {
    const Ticks response = happening == kNothing ? 0 : now_ - customer.entered;
    is_noted_ = true;
    events_.code[slot_] = 16 * customer.kind + 8 * leaves + happening;
    if (events_.service) events_.service[slot_] = units_of(customer.service);
    if (events_.wait) events_.wait[slot_] = wait;
    if (events_.total_wait) events_.total_wait[slot_] = customer.waited + wait;
    if (events_.total_response) events_.total_response[slot_] = units_of(response);
    if (events_.number) events_.number[slot_] = customer.number;
    if (events_.entered.whole) events_.entered.set(slot_, customer.entered);
    if (events_.arrived.whole) events_.arrived.set(slot_, customer.arrived);
    if (events_.since.whole) events_.since.set(slot_, customer.since);
  }

  JQ_INLINE void join_line(int32_t row) {
    Customer& customer = work_.customers[row];
    const Class& type = work_.classes[customer.kind];
    Station& station = work_.stations[type.home];
    Line& line = work_.lines[type.home * kMostPriorities + type.priority];
    const uint64_t bit = uint64_t{1} << type.priority;
    const bool has_others = station.lines_in_use & bit;
    customer.ahead = pick(has_others, line.last, kNone);
    work_.customers[pick(has_others, line.last, row)].behind = row;
    customer.behind = kNone;
    line.first = pick(has_others, line.first, row);
    line.last = row;
    station.lines_in_use |= bit;
    ++station.waiting;
  }

  JQ_INLINE void leave_line(int32_t row) {
    const Customer& customer = work_.customers[row];
    const Class& type = work_.classes[customer.kind];
    Station& station = work_.stations[type.home];
    Line& line = work_.lines[type.home * kMostPriorities + type.priority];
    const int32_t ahead = customer.ahead, behind = customer.behind;
    // With no neighbour, the row that is leaving takes the write.
    work_.customers[pick(ahead == kNone, row, ahead)].behind = behind;
    work_.customers[pick(behind == kNone, row, behind)].ahead = ahead;
    line.first = pick(ahead == kNone, behind, line.first);
    line.last = pick(behind == kNone, ahead, line.last);
    station.lines_in_use &= ~(static_cast<uint64_t>(line.first == kNone) << type.priority);
    --station.waiting;
  }

  JQ_INLINE void change_phase(int32_t kind) {
    arrivals_.change_phase(kind, now_);
    clocks_.set(work_.classes[kind].phase_clock, key_of(arrivals_.phase_due(kind), kPhaseChange));
    clocks_.set(work_.classes[kind].arrival_clock, key_of(arrivals_.due(kind), kArrive));
  }

  JQ_INLINE void change_shift(int32_t at) {
    Station& station = work_.stations[calling_ = at];
    int32_t& shift = state_.stations.shift[lane_ * sizes_.stations + at];
    shift = (shift + 1) % tables_.shifts[at];
    station.servers = tables_.servers[at * sizes_.shifts + shift];
    const Ticks due = now_ + tables_.shift_width[at];
    state_.stations.shift_due.set(lane_ * sizes_.stations + at, due);
    clocks_.set(station.shift_clock, key_of(due, kShift));
    if (tables_.overtime[at] && station.busy > station.servers) send_into_overtime(at);
    call_next();
  }

  JQ_INLINE void send_into_overtime(int32_t at) {
    Station& station = work_.stations[at];
    Heap in_turn = sorted([&](const Customer& customer) -> int64_t {
      const bool is_here = customer.status == kServing && work_.classes[customer.kind].home == at;
      return is_here ? customer.due != now_ : kNone;
    });
    for (; station.busy > station.servers; in_turn.stop(in_turn.least_leaf())) {
      int32_t& held = work_.customers[in_turn.least_leaf()].held;
      const int32_t released = held < station.busy - station.servers ? held : station.busy - station.servers;
      held -= released;
      station.busy -= released;
    }
  }

  // A heap of the rows by their `rank`, then their order. A rank of `kNone` leaves a row out.
  template <class Rank>
  JQ_INLINE Heap sorted(Rank rank) const {
    Heap heap(work_.sorting_keys, work_.sorting_winners, work_.row_orders, rows_.leaves());
    heap.build([&](int32_t row) {
      const int64_t ranked = rank(work_.customers[row]);
      return ranked == kNone ? Heap::idle(row) : ranked << 32 | static_cast<uint32_t>(work_.row_orders[row]);
    });
    return heap;
  }

  JQ_INLINE void load();
  JQ_INLINE void load_classes();
  JQ_INLINE void load_clocks();
  JQ_INLINE void load_customers();
  JQ_INLINE void build_rows(int32_t count);
  JQ_INLINE void store() const;

  const Sizes& sizes_;
  const NetworkTables& tables_;
  const State& state_;
  const Events& events_;
  const int64_t lane_;
  const Workspace work_;
  Arrivals<Draws> arrivals_;
  Heap rows_;    // the clocks of customers
  Heap clocks_;  // those of shifts, phases and arrivals
  Ticks now_;
  int64_t alarm_key_, slot_;
  int32_t calling_, orders_, numbers_, first_free_;
  bool is_calling_, is_full_;
  bool keeps_all_ = true, is_noted_ = false;
  bool is_resting_ = false;  // at the alarm, or with a full table
  // One who moves on is nearly always the next event. Its clock is then never set, and waits here for one step.
  bool defers_moves_ = false;
  int32_t mover_ = kNone;
};

}  // namespace
}  // namespace jaxqueue::events

#include "loading.h"
