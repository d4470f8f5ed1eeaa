// A block of the steps of jaxqueue/process/step.py.
#include "launch.h"
#include "sorted_rows.h"

namespace jaxqueue::JQ_ISA {
namespace {

template <class T>
struct Kernel<AdmitCall<T>> {
  using V = typename Lanes<T>::Vector;
  static constexpr int kGroup = Lanes<T>::kCount;
  static int64_t total(const AdmitCall<T>& call) { return call.customers.width; }

  static int64_t scratch_bytes(const AdmitCall<T>& call) {
    return (scratch_rows(call.servers.rows) + scratch_rows(call.places.rows)) * sizeof(V);
  }

  static JQ_INLINE void run(const AdmitCall<T>& call, int64_t first, Scratch scratch) {
    const Lanes<T> lanes{first, call.customers.width};
    call.places.rows ? step<true>(call, lanes, scratch.rows<V>()) : step<false>(call, lanes, scratch.rows<V>());
  }

  template <bool kHasPlaces>
  static JQ_APART void step(const AdmitCall<T> call, Lanes<T> lanes, Rows<V> scratch) {
    const CustomerBlock<T> customers = call.customers;
    auto server_levels = Levels<T>::loaded(scratch, call.servers, lanes, customers.count);
    auto place_levels =
        Levels<T>::loaded(scratch + scratch_rows(call.servers.rows), call.places, lanes, customers.count);
    SortedRows<T> servers(server_levels), places(place_levels);
    V gap = {};
    for (int64_t i = 0; i < customers.count; ++i) {
      servers.age(gap);
      if constexpr (kHasPlaces) places.age(gap);
      gap = lanes.load(customers.gaps, i);
      const V service = lanes.load(customers.durations, i);
      const V patience = call.patiences ? lanes.load(call.patiences, i) : V{};
      const V offered = admit(servers, places, call.is_bounded, kHasPlaces, service, call.patiences, patience);
      lanes.store(customers.seen, i, offered);
    }
    servers.write_back(call.servers, lanes, gap);
    if constexpr (kHasPlaces) places.write_back(call.places, lanes, gap);
  }
};

template <class T>
struct Kernel<OverlapCall<T>> {
  using V = typename Lanes<T>::Vector;
  static constexpr int kGroup = Lanes<T>::kCount;
  static int64_t total(const OverlapCall<T>& call) { return call.customers.width; }
  static int64_t scratch_bytes(const OverlapCall<T>& call) { return scratch_rows(call.longest.rows) * sizeof(V); }

  static JQ_INLINE void run(const OverlapCall<T>& call, int64_t first, Scratch scratch) {
    const CustomerBlock<T> customers = call.customers;
    const Lanes<T> lanes{first, customers.width};
    auto levels = Levels<T>::loaded(scratch.rows<V>(), call.longest, lanes, customers.count);
    SortedRows<T> longest(levels);
    V gap = {};
    for (int64_t i = 0; i < customers.count; ++i) {
      longest.age(gap);
      gap = lanes.load(customers.gaps, i);
      longest.replace_first(lanes.load(customers.durations, i));
      lanes.store(customers.seen, i, longest.first());
    }
    longest.write_back(call.longest, lanes, gap);
  }
};

}  // namespace

JQ_PROVIDE(AdmitCall<float>);
JQ_PROVIDE(OverlapCall<float>);

// Float64 is for a single long path, which stays on the CPU.
#if JQ_VECTOR_BYTES > 4
JQ_PROVIDE(AdmitCall<double>);
JQ_PROVIDE(OverlapCall<double>);
#endif

}  // namespace jaxqueue::JQ_ISA
