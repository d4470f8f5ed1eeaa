// The rounds of a weighted ensemble: ensemble.py, score.py and resample.py of jaxqueue/methods/splitting.
// Compiled once for each instruction set, for the draws' sake.
#include <memory>
#include <new>
#include <vector>

#include "copy.h"

namespace jaxqueue::JQ_ISA {
namespace {

using splitting::kBins;
using splitting::kFeatures;

float score_of(const splitting::Score& score, const float* features) {
  // The corners of the cell, which double with each feature that has more than one node.
  int32_t nodes[1 << kFeatures];
  float nearness[1 << kFeatures];
  int corners = 1;
  nodes[0] = 0;
  nearness[0] = 1;
  for (int feature = 0; feature < kFeatures; ++feature) {
    const int32_t size = score.sizes[feature], stride = score.strides[feature];
    if (size == 1) continue;
    const float place = std::clamp((features[feature] - score.lows[feature]) * score.densities[feature], 0.0f, size - 1.0f);
    const int32_t below = std::min(static_cast<int32_t>(place), size - 2);
    for (int corner = 0; corner < corners; ++corner) {
      nodes[corner] += below * stride;
      nodes[corners + corner] = nodes[corner] + stride;
      nearness[corners + corner] = nearness[corner] * (place - below);
      nearness[corner] *= 1 - (place - below);
    }
    corners *= 2;
  }
  float sum = 0;
  for (int corner = 0; corner < corners; ++corner) sum += nearness[corner] * score.values[nodes[corner]];
  return sum;
}

// Kept between calls, since touching fresh pages takes a tenth of a stretch.
struct Memory {
  static constexpr uintptr_t kMostKept = 1 << 24;
  std::unique_ptr<char[]> block;
  uintptr_t bytes = 0;

  void reserve(uintptr_t wanted) {
    if (wanted <= bytes) return;
    block.reset(new char[wanted]);
    bytes = wanted;
  }
};

class Rounds {
 public:
  Rounds(const splitting::Call& call, std::vector<Copy>& copies)
      : call_(call),
        copies_(copies),
        count_(copies.size()),
        steps_(call.process.sizes.steps / call.rounds),
        weights_(call.ensemble.weights),
        origins_(call.ensemble.origins),
        parts_(call),
        redraws_(call),
        bins_(count_),
        offspring_(count_),
        watched_(count_) {}

  void run() {
    for (int32_t place = 0; place < count_; ++place) look(0, place);
    int64_t round = 0;
    for (; round < call_.rounds && resample(call_.trail.parents + round * count_); ++round) {
      const int64_t first = round * count_;
      // All clones are made before any parent moves on.
      for (int32_t place = 0; place < count_; ++place) settle(first, place);
      redraws_.finish();
      for (int32_t place = 0; place < count_; ++place) {
        if (place + 1 < count_) copies_[place + 1].prefetch();
        advance(first, place);
        if (round + 1 < call_.rounds) look(first + count_, place);
      }
      ++*call_.ensemble.round;
    }
    if (round < call_.rounds) note_nothing(round * count_);
  }

 private:
  // `first` is where the round begins in the trail.
  void look(int64_t first, int32_t place) {
    float* features = call_.trail.features + (first + place) * kFeatures;
    watched_[place] = copies_[place].look(parts_, features);
    const float score = call_.trail.scores[first + place] = score_of(call_.score, features);
    bins_[place] = static_cast<int32_t>(std::clamp(score, 0.0f, kBins - 1.0f));
    if (score <= call_.score.calm) origins_[place] = copies_[place].oldest();
    if (copies_[place].now() >= call_.limits.end) weights_[place] = 0;
  }

  // False if every copy has finished.
  bool resample(int32_t* parents) {
    float totals[kBins] = {}, running[kBins] = {};
    int32_t last[kBins], allotted[kBins], chosen[kBins] = {};
    for (int32_t place = 0; place < count_; ++place) {
      totals[bins_[place]] += weights_[place];
      if (weights_[place] > 0) last[bins_[place]] = place;
    }
    if (!allot(totals, allotted)) return false;
    Row<uint32_t, kBins> rounds, numbers;
    Row<float, kBins> uniforms;
    for (int bin = 0; bin < kBins; ++bin) rounds[bin] = *call_.ensemble.round, numbers[bin] = bin;
    exponentials(call_.ensemble.keys, rounds, numbers, uniforms);
    for (int bin = 0; bin < kBins; ++bin) uniforms[bin] = Exponential(-uniforms[bin]).value();

    for (int32_t place = 0; place < count_; ++place) {
      const int32_t bin = bins_[place];
      offspring_[place] = 0;
      if (!(weights_[place] > 0)) continue;
      running[bin] += weights_[place];
      const int32_t reached = static_cast<int32_t>(running[bin] / totals[bin] * allotted[bin] + uniforms[bin]);
      offspring_[place] = (place == last[bin] ? allotted[bin] : std::min(reached, allotted[bin])) - chosen[bin];
      chosen[bin] += offspring_[place];
    }
    for (int32_t place = 0, parent = 0; place < count_; ++place) {
      parents[place] = place;
      if (!offspring_[place]) {
        while (offspring_[parent] < 2) ++parent;
        --offspring_[parents[place] = parent];
      }
      const int32_t bin = bins_[parents[place]];
      weights_[place] = totals[bin] / allotted[bin];
    }
    return true;
  }

  bool allot(const float* totals, int32_t* allotted) const {
    constexpr float kShareUnits = 1024, kMostNeed = 1e35f;
    float needs[kBins], all_needs = 0;
    for (int bin = 0; bin < kBins; ++bin) {
      needs[bin] = std::min(call_.score.needs[bin] * totals[bin], kMostNeed);
      all_needs += needs[bin];
    }
    int32_t each[kBins], occupied = 0, all_claims = 0;
    for (int bin = 0; bin < kBins; ++bin) {
      const auto by_need = static_cast<int32_t>(needs[bin] / std::max(all_needs, 1 / kMostNeed) * kShareUnits);
      each[bin] = call_.score.shares[bin] + by_need;
      occupied += totals[bin] > 0;
      all_claims += (totals[bin] > 0) * each[bin];
    }
    for (int32_t bin = 0, claims = 0, granted = 0; bin < kBins; ++bin) {
      if (!(totals[bin] > 0)) continue;
      claims += each[bin];
      allotted[bin] = 1 + claims * (count_ - occupied) / all_claims - granted;
      granted += allotted[bin] - 1;
    }
    return occupied;
  }

  void settle(int64_t first, int32_t place) {
    const splitting::Trail& trail = call_.trail;
    const int32_t parent = trail.parents[first + place];
    if (parent != place) copies_[place].clone(copies_[parent], redraws_, *call_.ensemble.round * count_ + place);
    trail.weights[first + place] = weights_[place];
    trail.times[first + place] = units_of(copies_[place].now());
    trail.origins[first + place] = origins_[place] = origins_[parent];
    trail.watched[first + place] = watched_[parent];
  }

  void advance(int64_t first, int32_t place) {
    const splitting::Limits& limits = call_.limits;
    const int64_t first_slot = (first + place) * steps_;
    if (call_.trail.parents[first + place] != place) copies_[place].set_clocks();
    const bool is_ageing = call_.trail.watched[first + place] > 0;
    const Ticks soonest = copies_[place].now() + duration(limits.longest_round);
    copies_[place].advance(first_slot, is_ageing ? std::min(soonest, limits.alarm) : limits.alarm);
    for (int32_t step = 0; limits.ends_at_loss && step < steps_; ++step) {
      const int32_t code = call_.process.events.code[first_slot + step];
      const bool is_seen = call_.features.is_watched[code >> 4] && (code & 8 || !call_.features.is_end_to_end);
      if (is_seen && (code & 7) == kLost) weights_[place] = 0;
    }
  }

  // Fills the trail from `first` on with rounds of no weight. The features with which the first began are kept.
  void note_nothing(int64_t first) const {
    const int64_t end = int64_t{call_.rounds} * count_;
    const auto clear = [&](int64_t from, int64_t each, auto*... columns) {
      ((columns ? std::fill(columns + from * each, columns + end * each, 0) : void()), ...);
    };
    const splitting::Trail& trail = call_.trail;
    const Events& events = call_.process.events;
    clear(first + count_, kFeatures, trail.features);
    clear(first + count_, 1, trail.scores);
    clear(first, 1, trail.parents, trail.weights, trail.times, trail.origins, trail.watched);
    clear(first, steps_, events.elapsed, events.service, events.wait, events.total_wait, events.total_response);
    clear(first, steps_, events.code, events.number);
    for (const Times& times : {events.entered, events.arrived, events.since, events.now}) {
      clear(first, steps_, times.whole, times.fraction);
    }
  }

  const splitting::Call& call_;
  std::vector<Copy>& copies_;
  const int32_t count_, steps_;
  float *const weights_, *const origins_;
  const Parts parts_;
  Redraws redraws_;
  std::vector<int32_t> bins_, offspring_, watched_;
};

}  // namespace

bool split_stretch(const splitting::Call& call) try {
  const Sizes& sizes = call.process.sizes;
  const int32_t streams = sizes.classes * kPurposes;
  // An odd number of cache lines to a copy, or the same row of every copy would fall in the same few sets.
  const uintptr_t workspace = Workspace(sizes, nullptr).bytes;
  const uintptr_t bytes = ((workspace + streams * sizeof(Drawn) + 63) / 64 | 1) * 64;
  thread_local Memory memory;
  memory.reserve(bytes * sizes.lanes);
  std::vector<Copy> copies;
  copies.reserve(sizes.lanes);
  for (int64_t place = 0; place < sizes.lanes; ++place) {
    char* block = memory.block.get() + place * bytes;
    Drawn* drawn = reinterpret_cast<Drawn*>(block + workspace);
    for (int32_t i = 0; i < streams; ++i) drawn[i].first = drawn[i].count = 0;
    copies.emplace_back(call, place, Workspace(sizes, block), drawn);
  }
  Rounds(call, copies).run();
  for (const Copy& copy : copies) copy.store();
  if (memory.bytes > Memory::kMostKept) memory = {};
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

}  // namespace jaxqueue::JQ_ISA
