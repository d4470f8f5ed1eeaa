// EquilibriumStart of jaxqueue/process/start.py, for one vector of replications.
#pragma once

#include "draws.h"
#include "sorted_rows.h"

namespace jaxqueue::JQ_ISA {
namespace {

// Where each kind of draw begins in the start's stream.
constexpr uint32_t kBusy = 0, kTimes = 1 << 24, kStayingCount = 2 << 24, kStayingTimes = 3 << 24, kFirstFree = 1 << 30;

JQ_INLINE void join(const EquilibriumStart& start, SortedRows<float>& servers, Vector times) {
  servers.replace_first(*start.on_ticks ? each_lane([](float time) { return ceilf(time); }, times) : times);
}

// Seats, at idle servers, those of the start who leave by `time`. Returns how many they are.
JQ_INLINE Vector join_leaving(const EquilibriumStart& start, const LaneStreams& streams, Vector time,
                              SortedRows<float>& servers) {
  const Vector zero = {}, level = start_exponential(streams, kBusy);
  Draws<> times(streams, kStart, kTimes, &start.times_left);
  Vector count = {};
  // The thresholds rise, so the busy slots come first.
  for (int32_t slot = 0; slot < *start.servers && any_above(level, zero + start.thresholds[slot]); ++slot) {
    Vector left = times.next();
    left = level > start.thresholds[slot] ? left : zero;
    left = left > time ? zero : left;
    count += ones_where_above(left, zero);
    join(start, servers, left);
  }
  return count;
}

// The log of a sum of exponentials, kept as its greatest term and the sum over that.
struct LogSum {
  Vector greatest = Vector{} - Lanes<float>::kInfinity, sum = {};

  // The first term must be finite.
  JQ_INLINE void add(Vector term) {
    const Vector ratio = each_lane([](float x) { return Exponential(least(x, -x)).value(); }, term - greatest);
    sum = term > greatest ? sum * ratio + 1 : sum + ratio;
    greatest = term > greatest ? term : greatest;
  }
};

JQ_INLINE Vector logs_of(Vector values) {
  return each_lane([](float value) { return log_of(value, value - 1); }, values);
}

struct TiltedStart {
  Vector log_ratio, shortfall;
};

// A start in which `needed` customers tend to outlast `time`, at which the equilibrium law has the `hazard`.
JQ_INLINE TiltedStart join_tilted(const EquilibriumStart& start, const LaneStreams& streams, Vector time, Vector hazard,
                                  Vector needed, float penalty, SortedRows<float>& servers) {
  const Vector zero = {}, never = zero - Lanes<float>::kInfinity;
  const Vector free = static_cast<float>(*start.servers) - join_leaving(start, streams, time, servers);
  const Vector log_mean = *start.log_load - hazard;
  const auto last_count = [](float log_mean, float needed, float free) {
    const float likeliest = greatest(Exponential(log_mean).value(), needed);
    return least(likeliest + 11 * sqrtf(likeliest) + 28, free);
  };
  const Vector most = each_lane(last_count, log_mean, needed, free);

  // The number who stay, by the Gumbel-max trick.
  Draws<> draws(streams, kStart, kStayingCount);
  LogSum plain_total, tilted_total;
  Vector staying = {}, best_score = never;
  for (int32_t i = 0; i <= *start.servers && any_above(most + 1, zero + static_cast<float>(i)); ++i) {
    const Vector count = zero + static_cast<float>(i);
    const Vector plain = count <= free ? count * log_mean - start.log_factorials[i] : never;
    const Vector tilted = needed > count ? plain - penalty * (needed - count) : plain;
    const Vector score = tilted - logs_of(draws.next());
    staying = score >= best_score ? count : staying;
    best_score = score >= best_score ? score : best_score;
    plain_total.add(plain);
    tilted_total.add(tilted);
  }

  Draws<kShortRun> times(streams, kStart, kStayingTimes, &start.times_left, &hazard);
  // Rounding must not let one who stays leave at `time` itself.
  const Vector soonest = time * 1.000001f;
  for (Vector slot = {}; any_above(staying, slot); slot += 1) {
    const Vector left = greater(times.next(), soonest);
    join(start, servers, staying > slot ? left : zero);
  }
  const Vector shortfall = needed > staying ? needed - staying : zero;
  const Vector log_ratio = tilted_total.greatest - plain_total.greatest + logs_of(tilted_total.sum / plain_total.sum);
  return {log_ratio + penalty * shortfall, shortfall};
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
