// The tilted draws of jaxqueue/methods/tilted/block.py, aim.py and gap_tilt.py.
//
// Each customer depends on the one before through a chain of table look-ups. So 64 replications go through each link
// together, and the processor overlaps their loads.
#include "past.h"

#include "stages.h"

namespace jaxqueue::JQ_ISA {
namespace {

constexpr int N = 64;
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

  void read(const Aim aim) {
    JQ_UNROLL(8)
    for (int i = 0; i < N; ++i) {
      const int64_t cell = singly(index[i]);
      column_starts[i] = aim.column_starts[cell], drop_ages[i] = aim.drop_ages[cell];
      ages[i] = aim.service.ages[cell], hazards[i] = aim.service.hazards[cell], slopes[i] = aim.service.slopes[cell];
    }
  }

  void entries(const Floats& needed, Integers& __restrict found) const {
    for (int i = 0; i < N; ++i) {
      const float root = least(needed[i], 4 * __builtin_sqrtf(needed[i]));
      const int32_t below = static_cast<int32_t>(root);
      found[i] = column_starts[i] + below + (below < root);
    }
  }
};

void tilt_gaps(const GapTilt tilt, const Floats& draws, const Integers& levels, const Floats& switch_times,
               Floats& __restrict hazards, Floats& __restrict log_ratios) {
  int32_t is_tilted = 0;
  for (int i = 0; i < N; ++i) is_tilted |= levels[i], hazards[i] = draws[i];
  if (!is_tilted) return;
  Integers early, late;
  for (int i = 0; i < N; ++i) {
    const float time = least(greatest(switch_times[i], 1 / kLastSwitch), kLastSwitch / 2);
    const int32_t knot = ((bits_as<int32_t>(time) - bits_as<int32_t>(1 / kLastSwitch)) >> (23 - kSwitchBits)) + 1;
    early[i] = (levels[i] & 0xFFFF) * tilt.switch_size + knot, late[i] = (levels[i] >> 16) * tilt.switch_size + knot;
  }
  Floats leaves, rejoins, shares, per_widths;
  gather(tilt.switches, early, leaves);
  gather(tilt.switches, late, rejoins);
  Integers indices;
  const int32_t within = 23 - tilt.bits, mask = (1 << within) - 1;
  const float per_step = 1.0f / (1 << within);
  const int32_t finest = bits_as<int32_t>((1 << tilt.bits) / kShift);
  for (int i = 0; i < N; ++i) {
    const bool switched = draws[i] > leaves[i];
    const float rejoined = least(draws[i] - leaves[i] + rejoins[i], kLastDraw - 1);
    const int32_t offset = bits_as<int32_t>((switched ? rejoined : draws[i]) + kShift) - bits_as<int32_t>(kShift);
    indices[i] = (switched ? levels[i] >> 16 : levels[i] & 0xFFFF) * tilt.map_size + (offset >> within);
    shares[i] = (offset & mask) * per_step;
    per_widths[i] = bits_as<float>(finest - (offset >> 23 << 23));
  }
  Row<float, 2 * N> ends;
  JQ_UNROLL(16)
  for (int i = 0; i < N; ++i) __builtin_memcpy(&ends[2 * i], tilt.maps + singly(indices[i]), 8);
  for (int i = 0; i < N; ++i) {
    const float low = ends[2 * i], rise = ends[2 * i + 1] - low, slope = rise * per_widths[i];
    const float hazard = low + rise * shares[i], log_slope = log_of(slope, slope - 1);
    const float log_ratio = draws[i] - hazard + (slope >= 0x1p-126f ? log_slope : -Lanes<float>::kInfinity);
    hazards[i] = levels[i] ? hazard : draws[i];
    log_ratios[i] += levels[i] ? log_ratio : 0.0f;
  }
}

void favour_passing(const Floats& draws, const Floats& thresholds, const Floats& boosts, Floats& __restrict hazards,
                    Floats& __restrict log_ratios) {
  int32_t is_tilted = 0;
  for (int i = 0; i < N; ++i) is_tilted |= boosts[i] - thresholds[i] > kNoFavour, hazards[i] = draws[i];
  if (!is_tilted) return;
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
}

// The replications from `first` on, of which `used` exist. Spare lanes repeat the first.
void draw_lanes(const PastBlock& block, int64_t first, int64_t used) {
  const auto load = [&](const auto* from, auto& row) {
    for (int i = 0; i < N; ++i) row[i] = from[first + (i < used ? i : 0)];
  };
  const auto store = [&](auto* to, int64_t position, const auto& row) {
    to += position * block.positions.width + first;
    used == N ? __builtin_memcpy(to, &row, sizeof row) : __builtin_memcpy(to, &row, used * sizeof row[0]);
  };
  Row<uint32_t, N> replications;
  Floats before, needed, within = {}, log_ratios = {};
  Cells cells;
  load(block.positions.replications, replications);
  load(block.age_before, before);
  load(block.cell_before, cells.index);
  load(block.needed_before, needed);
  cells.read(block.aim);
  Floats ages = before;
  const float lasting = block.lasting;
  for (int64_t position = block.positions.count - 1; position >= 0; --position) {
    Floats draws, switch_times, gap_hazards, gaps, thresholds, boosts, hazards, services;
    Integers entries, levels;
    const auto draw = [&](const uint32_t* key) {
      Row<uint32_t, N> xs = replications, ys;
      for (int i = 0; i < N; ++i) ys[i] = block.positions.first + static_cast<uint32_t>(position);
      exponentials(key, xs, ys, draws);
    };

    cells.entries(needed, entries);
    gather(block.aim.levels, entries, levels);
    draw(block.gap_key);
    for (int i = 0; i < N; ++i) switch_times[i] = cells.drop_ages[i] - ages[i];
    tilt_gaps(block.aim.gap_tilt, draws, levels, switch_times, gap_hazards, log_ratios);
    quantiles(block.gap_table, gap_hazards, gaps.values);
    for (int i = 0; i < N; ++i) within[i] += gaps[i], ages[i] = before[i] + within[i];

    find_cells(block.aim.service.cell_of, ages, cells.index);
    cells.read(block.aim);
    draw(block.service_key);
    for (int i = 0; i < N; ++i) thresholds[i] = cells.hazards[i] + cells.slopes[i] * (ages[i] - cells.ages[i]);
    cells.entries(needed, entries);
    gather(block.aim.boosts, entries, boosts);
    favour_passing(draws, thresholds, boosts, hazards, log_ratios);
    quantiles(block.service_table, hazards, services.values);
    for (int i = 0; i < N; ++i) needed[i] = greatest(needed[i] - (services[i] > ages[i] + lasting ? 1.0f : 0.0f), 0.0f);

    store(block.services, position, services);
    store(block.gaps, position, gaps);
    store(block.ages, position, ages);
    store(block.hazards, position, hazards);
    store(block.thresholds, position, thresholds);
    store(block.gap_hazards, position, gap_hazards);
  }
  store(block.age, 0, ages);
  store(block.cell, 0, cells.index);
  store(block.needed, 0, needed);
  store(block.log_ratio, 0, log_ratios);
}

}  // namespace

void draw_past(const PastBlock& block) {
  const int64_t width = block.positions.width;
  for (int64_t first = 0; first < width; first += N) draw_lanes(block, first, width - first < N ? width - first : N);
}

}  // namespace jaxqueue::JQ_ISA
