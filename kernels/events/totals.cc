// A whole rollout of the event process in one thread, with EventTotals of methods/plain/event_program.py.
//
// A CPU has no use for this: XLA reads its stretches of events in vectors, and pays nothing for a launch.
#include "../launch.h"
#include "../record.h"
#include "replication.h"

namespace jaxqueue::events {
namespace {

// In float64, since one sum takes every event of a part.
struct Total {
  double amount, count;
  int32_t present;  // in the classes that it watches
};

class Totalling : Replication<SingleDraws> {
 public:
  JQ_INLINE Totalling(const TotalsCall& call, int64_t lane, const Workspace& work, Total* totals)
      : Replication(call.process, lane, work, {}), call_(call), totals_(totals) {}

  JQ_INLINE void run() {
    load();
    for (int32_t each = 0; each < call_.count; ++each) totals_[each] = {0, 0, present(each)};
    defers_moves_ = true;
    slot_ = lane_;
    while (!is_resting_) {
      const Ticks before = now_;
      const int32_t code = step() ? events_.code[slot_] : kNothing;
      for (int32_t each = 0; each < call_.count; ++each) add(each, code, units_of(now_ - before));
    }
    store();
    for (int32_t each = 0; each < call_.count; ++each) {
      call_.amounts[int64_t{each} * sizes_.lanes + lane_] = totals_[each].amount;
      call_.counts[int64_t{each} * sizes_.lanes + lane_] = totals_[each].count;
    }
  }

 private:
  JQ_INLINE float weight(int32_t each, int32_t kind) const { return call_.weights[each * sizes_.classes + kind]; }

  JQ_INLINE int32_t present(int32_t each) const {
    int32_t count = 0;
    for (int32_t row = 0; row < sizes_.rows; ++row) {
      const Customer& customer = work_.customers[row];
      if (customer.status == kServing || customer.status == kWaiting) count += weight(each, customer.kind) > 0;
    }
    return count;
  }

  // The observables of process/events/observables.py.
  JQ_INLINE void add(int32_t each, int32_t code, float elapsed) const {
    Total& total = totals_[each];
    const View view = static_cast<View>(call_.views[each]);
    const int32_t happening = code & 7;
    const float share = view == View::kCustomers ? code >> 3 & 1 : weight(each, code >> 4);
    if (view == View::kLevel) {
      if (total.present >= call_.thresholds[each]) total.amount += elapsed;
      if (share > 0) total.present += (happening == kJoined) - (happening == kServed || happening == kAbandoned);
      return;
    }
    if (happening >= kJoined || !(share > 0)) return;
    const float served = happening == kServed, service = events_.service[slot_];
    const float wait = view == View::kCustomers ? events_.total_wait[slot_] : events_.wait[slot_];
    const float response = view == View::kCustomers ? events_.total_response[slot_] : wait + served * service;
    const float lost = happening == kLost, abandoned = happening == kAbandoned;
    const JQ_ISA::Record record{0, service, wait, response, lost, abandoned, served};
    const auto reading = static_cast<Reading>(call_.readings[each]);
    const float amount = JQ_ISA::with_reading(reading, call_.thresholds[each], [&](auto read) { return read(record); });
    total.amount += view == View::kVisitsOverTime ? amount * share : amount;
    if (view != View::kVisitsOverTime) total.count += share;
  }

  const TotalsCall& call_;
  Total* const totals_;
};

}  // namespace
}  // namespace jaxqueue::events

namespace jaxqueue::JQ_ISA {
namespace {

template <>
struct Kernel<events::TotalsCall> {
  static constexpr int kGroup = 1;
  static int64_t total(const events::TotalsCall& call) { return call.process.sizes.lanes; }

  static int64_t scratch_bytes(const events::TotalsCall& call) {
    return events::Workspace(call.process.sizes, nullptr).bytes + call.count * sizeof(events::Total);
  }

  static JQ_INLINE void run(const events::TotalsCall& call, int64_t lane, Scratch scratch) {
    const events::Workspace work(call.process.sizes, scratch.block());
    events::Totalling(call, lane, work, reinterpret_cast<events::Total*>(scratch.block() + work.bytes)).run();
  }
};

}  // namespace

JQ_PROVIDE(events::TotalsCall);

}  // namespace jaxqueue::JQ_ISA
