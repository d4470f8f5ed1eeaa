// A replication's random numbers, one at a time.
#pragma once

#include <string.h>

#include "../stages.h"
#include "views.h"

namespace jaxqueue::events {
namespace {

using JQ_ISA::Row;

// Where a replication's random numbers come from.
struct Streams {
  const uint32_t* keys;
  uint32_t replication;

  JQ_INLINE Row<uint32_t, 2> key(int32_t kind, Purpose purpose) const {
    return {keys[2 * purpose], keys[2 * purpose + 1] + kind};
  }

  JQ_INLINE uint32_t word(int32_t kind, Purpose purpose, uint32_t position) const {
    Row<uint32_t, 1> high = {replication}, low = {position};
    JQ_ISA::random_bits(key(kind, purpose).values, high, low);
    return high[0];
  }
};

// Draws each value when it is asked for. With no law, the value is a standard exponential.
struct SingleDraws {
  JQ_APART float operator()(const Streams& streams, const QuantileTable* law, int32_t kind, Purpose purpose,
                            uint32_t position) const {
    Row<uint32_t, 1> replication = {streams.replication}, at = {position};
    Row<float, 1> hazard;
    JQ_ISA::exponentials(streams.key(kind, purpose).values, replication, at, hazard);
    float value = hazard[0];
    if (law) JQ_ISA::quantiles(*law, hazard, &value);
    return value;
  }
};

}  // namespace
}  // namespace jaxqueue::events
