// The steps of jaxqueue/engine/step.py, one replication in each SIMD lane.
#include "step.h"

#include "sorted_rows.h"

namespace jaxqueue::JQ_ISA {
namespace {

template <class T, bool kHasPlaces>
void admit_lanes(Residuals<T> server_array, Residuals<T> place_array, bool bounded, Customers<T> customers,
                 Lanes<T> lanes) {
  using V = typename Lanes<T>::Vector;
  const V zero = {}, never = zero + Lanes<T>::kInfinity;
  Levels<T> server_levels(server_array, lanes, customers.count), place_levels(place_array, lanes, customers.count);
  SortedRows<T> servers(server_levels), places(place_levels);
  V gap = zero;
  for (int64_t i = 0; i < customers.count; ++i) {
    servers.age(gap);
    if constexpr (kHasPlaces) places.age(gap);
    gap = lanes.load(customers.gaps, i);
    const V wait = servers.first(), service = lanes.load(customers.durations, i);
    V offered = wait, finish = wait + service, waited = wait;
    if (customers.patiences) {
      const V patience = lanes.load(customers.patiences, i);
      finish = wait <= patience ? finish : zero;
      waited = lesser(wait, patience);
    }
    if (bounded) {
      const V until_room = kHasPlaces ? lesser(wait, places.first()) : wait;
      offered = until_room > zero ? never : wait;
      finish = until_room > zero ? zero : finish;
      waited = until_room > zero ? zero : waited;
    }
    lanes.store(customers.seen, i, offered);
    servers.replace_first(finish);
    if constexpr (kHasPlaces) places.replace_first(waited);
  }
  servers.write_back(server_array, lanes, gap);
  if constexpr (kHasPlaces) places.write_back(place_array, lanes, gap);
}

template <class T>
void admit(Residuals<T> servers, Residuals<T> places, bool bounded, Customers<T> customers) {
  const auto each = places.rows ? admit_lanes<T, true> : admit_lanes<T, false>;
  for (int64_t first = 0; first < customers.replications; first += Lanes<T>::kCount) {
    each(servers, places, bounded, customers, {first, customers.replications});
  }
}

template <class T>
void overlap(Residuals<T> array, Customers<T> customers) {
  for (int64_t first = 0; first < customers.replications; first += Lanes<T>::kCount) {
    const Lanes<T> lanes{first, customers.replications};
    Levels<T> levels(array, lanes, customers.count);
    SortedRows<T> longest(levels);
    typename Lanes<T>::Vector gap = {};
    for (int64_t i = 0; i < customers.count; ++i) {
      longest.age(gap);
      gap = lanes.load(customers.gaps, i);
      longest.replace_first(lanes.load(customers.durations, i));
      lanes.store(customers.seen, i, longest.first());
    }
    longest.write_back(array, lanes, gap);
  }
}

}  // namespace

template <class T>
Steps<T> steps() {
  return {admit<T>, overlap<T>};
}

template Steps<float> steps();
template Steps<double> steps();

}  // namespace jaxqueue::JQ_ISA
