// The tilted draws of jaxqueue/methods/tilted/block.py, aim.py and gap_tilt.py.
//
// Each customer depends on the one before through a chain of table look-ups. So a CPU takes 64 replications through
// each link together, and overlaps their loads.
#pragma once

#include "calls.h"
#include "stages.h"

namespace jaxqueue::JQ_ISA {
namespace {

constexpr int N = kIsThread ? 1 : 64;
using Floats = Row<float, N>;
using Integers = Row<int32_t, N>;

constexpr float kShift = 0x1p-12f, kLastDraw = 64, kLastSwitch = 0x1p40f;
constexpr int kSwitchBits = 2;

// Far back, nobody is needed or can stay. A gap of level 0, and a service whose favour underflows, are then left as
// drawn, and a stage is skipped if that goes for every lane.
constexpr float kNoFavour = -87;

// What the aim's tables hold for each replication's cell.
struct Cells {
  Integers index, column_starts;
  Floats ages, hazards, slopes, drop_ages;

  JQ_INLINE void read(const Aim aim) {
    JQ_UNROLL(8)
    for (int i = 0; i < N; ++i) {
      const int64_t cell = singly(index[i]);
      column_starts[i] = aim.column_starts[cell], drop_ages[i] = aim.drop_ages[cell];
      ages[i] = aim.service.ages[cell], hazards[i] = aim.service.hazards[cell], slopes[i] = aim.service.slopes[cell];
    }
  }

  JQ_INLINE void entries(const Floats& needed, Integers& __restrict found) const {
    for (int i = 0; i < N; ++i) {
      const float root = least(needed[i], 4 * sqrtf(needed[i]));
      const int32_t below = static_cast<int32_t>(root);
      found[i] = column_starts[i] + below + (below < root);
    }
  }
};

// This and `favour_passing` return whether they tilted any lane.
JQ_ROUTINE bool tilt_gaps(const GapTilt tilt, const Floats& draws, const Integers& levels, const Floats& switch_times,
                          Floats& __restrict hazards, Floats& __restrict log_ratios) {
  int32_t is_tilted = 0;
  for (int i = 0; i < N; ++i) is_tilted |= levels[i], hazards[i] = draws[i];
  if (!is_tilted) return false;
  const int32_t map_size = tilt.layout[0], switch_size = tilt.layout[1], bits = tilt.layout[2];
  Integers early, late;
  for (int i = 0; i < N; ++i) {
    const float time = least(greatest(switch_times[i], 1 / kLastSwitch), kLastSwitch / 2);
    const int32_t knot = ((bits_as<int32_t>(time) - bits_as<int32_t>(1 / kLastSwitch)) >> (23 - kSwitchBits)) + 1;
    early[i] = (levels[i] & 0xFFFF) * switch_size + knot, late[i] = (levels[i] >> 16) * switch_size + knot;
  }
  Floats leaves, rejoins, shares, per_widths;
  gather(tilt.switches, early, leaves);
  gather(tilt.switches, late, rejoins);
  Integers indices;
  const int32_t within = 23 - bits, mask = (1 << within) - 1;
  const float per_step = 1.0f / (1 << within);
  const int32_t finest = bits_as<int32_t>((1 << bits) / kShift);
  for (int i = 0; i < N; ++i) {
    const bool switched = draws[i] > leaves[i];
    const float rejoined = least(draws[i] - leaves[i] + rejoins[i], kLastDraw - 1);
    const int32_t offset = bits_as<int32_t>((switched ? rejoined : draws[i]) + kShift) - bits_as<int32_t>(kShift);
    indices[i] = (switched ? levels[i] >> 16 : levels[i] & 0xFFFF) * map_size + (offset >> within);
    shares[i] = (offset & mask) * per_step;
    per_widths[i] = bits_as<float>(finest - (offset >> 23 << 23));
  }
  Row<float, 2 * N> ends;
  gather_runs<2>(tilt.maps, indices, ends);
  for (int i = 0; i < N; ++i) {
    const float low = ends[2 * i], rise = ends[2 * i + 1] - low, slope = rise * per_widths[i];
    const float hazard = low + rise * shares[i], log_slope = log_of(slope, slope - 1);
    const float log_ratio = draws[i] - hazard + (slope >= 0x1p-126f ? log_slope : -Lanes<float>::kInfinity);
    hazards[i] = levels[i] ? hazard : draws[i];
    log_ratios[i] += levels[i] ? log_ratio : 0.0f;
  }
  return true;
}

JQ_ROUTINE bool favour_passing(const Floats& draws, const Floats& thresholds, const Floats& boosts,
                               Floats& __restrict hazards, Floats& __restrict log_ratios) {
  int32_t is_tilted = 0;
  for (int i = 0; i < N; ++i) is_tilted |= boosts[i] - thresholds[i] > kNoFavour, hazards[i] = draws[i];
  if (!is_tilted) return false;
  // Short loops let the processor overlap the long chains of several vectors.
  Floats log_factors, thetas, shrunk;
  for (int i = 0; i < N; ++i) log_factors[i] = softplus(boosts[i] - thresholds[i]);
  for (int i = 0; i < N; ++i) thetas[i] = softplus(boosts[i]);
  for (int i = 0; i < N; ++i) {
    shrunk[i] = greatest(Exponential(log_factors[i]).value() * Exponential(-draws[i]).minus_one(), -0.99999994f);
  }
  for (int i = 0; i < N; ++i) {
    const float passing = draws[i] - log_factors[i] + thetas[i];
    const bool passes = passing > thresholds[i], is_favoured = boosts[i] - thresholds[i] > kNoFavour;
    const float hazard = passes ? passing : least(-log_one_plus(shrunk[i]), thresholds[i]);
    hazards[i] = is_favoured ? hazard : draws[i];
    log_ratios[i] += is_favoured ? log_factors[i] - (passes ? thetas[i] : 0.0f) : 0.0f;
  }
  return true;
}

// A group of replications on their way back from time 0, one customer at a time.
class Backward {
 public:
  // The replications from `first` on. Spare lanes repeat the first.
  JQ_INLINE Backward(const TiltedLaws& laws, int64_t first) : laws_(laws) {
    replications_.load(laws.replications, first, laws.width);
  }

  // Goes on from `ages`, `needed` and `cells.index`.
  JQ_INLINE void begin_block() {
    cells.read(laws_.aim);
    for (int i = 0; i < N; ++i) before_[i] = ages[i], within_[i] = 0, log_ratios[i] = 0;
  }

  JQ_APART void draw_tilted(uint32_t position) {
    const Aim& aim = laws_.aim;
    Floats draws, switch_times, boosts;
    Integers entries, levels;
    cells.entries(needed, entries);
    gather(aim.levels, entries, levels);
    draw(kGaps, position, draws);
    for (int i = 0; i < N; ++i) switch_times[i] = cells.drop_ages[i] - ages[i];
    const bool was_idle =
        !tilt_gaps(aim.gap_tilt, draws, levels, switch_times, gap_hazards, log_ratios) && is_aimless();
    go_back();

    find_cells(aim.service.cell_of, ages, cells.index);
    cells.read(aim);
    draw(kServices, position, draws);
    for (int i = 0; i < N; ++i) thresholds[i] = cells.hazards[i] + cells.slopes[i] * (ages[i] - cells.ages[i]);
    cells.entries(needed, entries);
    gather(aim.boosts, entries, boosts);
    is_over = !favour_passing(draws, thresholds, boosts, hazards, log_ratios) && was_idle;
    serve();
  }

  // The same once the tilt `is_over`, but it leaves the cells and thresholds behind.
  JQ_APART void draw_untilted(uint32_t position) {
    draw(kGaps, position, gap_hazards);
    go_back();
    draw(kServices, position, hazards);
    serve();
  }

  Cells cells;
  Floats ages, needed;
  Floats log_ratios;                                        // of the block so far
  Floats services, gaps, hazards, thresholds, gap_hazards;  // of the latest customer
  bool is_over = false;                                     // no earlier customer will be tilted

 private:
  JQ_INLINE void draw(Stream stream, uint32_t position, Floats& draws) const {
    Row<uint32_t, N> xs = replications_, ys;
    for (int i = 0; i < N; ++i) ys[i] = position;
    exponentials(laws_.keys + 2 * stream, xs, ys, draws);
  }

  // Ages are summed within the block first, as in the definition.
  JQ_INLINE void go_back() {
    quantiles(laws_.gaps, gap_hazards, gaps.values);
    for (int i = 0; i < N; ++i) within_[i] += gaps[i], ages[i] = before_[i] + within_[i];
  }

  JQ_INLINE void serve() {
    const float lasting = *laws_.lasting;
    quantiles(laws_.services, hazards, services.values);
    for (int i = 0; i < N; ++i) needed[i] = greatest(needed[i] - (services[i] > ages[i] + lasting ? 1.0f : 0.0f), 0.0f);
  }

  // Whether going further back can change no lane's tilt: it needs nobody, or has reached the last cell of ages.
  JQ_INLINE bool is_aimless() const {
    const int32_t last = laws_.aim.service.cell_of.layout[2] - 1;
    int32_t is_aiming = 0;
    for (int i = 0; i < N; ++i) is_aiming |= (needed[i] > 0) & (cells.index[i] < last);
    return !is_aiming;
  }

  const TiltedLaws& laws_;
  Row<uint32_t, N> replications_;
  Floats before_, within_;
};

}  // namespace
}  // namespace jaxqueue::JQ_ISA
