// What became of a customer, and what the metrics read from that: Record of model/record.py.
#pragma once

#include "calls.h"
#include "draws.h"

namespace jaxqueue::JQ_ISA {
namespace {

// With 1 and 0 for yes and no.
struct Record {
  Vector gap, service, wait, response, lost, abandoned, served;
};

// Hands `use` a metric's own `read`, so that a loop over records is compiled for each.
template <class Use>
JQ_INLINE Vector with_reading(Reading reading, float threshold, Use use) {
  const Vector zero = {}, t = zero + threshold;
  switch (reading) {
    case Reading::kGap:
      return use([](const Record& record) { return record.gap; });
    case Reading::kUnserved:
      return use([](const Record& record) { return record.lost + record.abandoned; });
    case Reading::kServed:
      return use([](const Record& record) { return record.served; });
    case Reading::kLost:
      return use([](const Record& record) { return record.lost; });
    case Reading::kAbandoned:
      return use([](const Record& record) { return record.abandoned; });
    case Reading::kWait:
      return use([](const Record& record) { return record.wait; });
    case Reading::kResponse:
      return use([](const Record& record) { return record.response; });
    case Reading::kServiceGiven:
      return use([](const Record& record) { return record.served * record.service; });
    case Reading::kWaitAbove:
      return use([&](const Record& record) { return ones_where_above(record.wait, t); });
    case Reading::kResponseAbove:
      return use([&](const Record& record) { return ones_where_above(record.response, t); });
    case Reading::kServedInTime:
      return use([&](const Record& record) { return record.wait > t ? zero : record.served; });
    default:
      return use([&](const Record& record) { return record.wait > t ? zero + 1 : 1 - record.served; });
  }
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
