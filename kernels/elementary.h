// Logs and exponentials in float32, to a unit or two in the last place, written so that loops over them vectorise.
#pragma once

#include "vectors.h"

namespace jaxqueue::JQ_ISA {
namespace {

// log(value), for a positive normal value that is `above_one` more than 1 but for rounding.
//
// The value is 2^e (1 + f), with f between -0.3 and 0.42, and log(1 + f) is the series of 2 artanh(f / (2 + f)).
// The two halves can go in separate loops, each short enough for the processor to overlap several vectors of it.
struct Logarithm {
  float power, s;

  static JQ_INLINE Logarithm of(float value, float above_one) {
    const int32_t bits = bits_as<int32_t>(value), power = (bits - bits_as<int32_t>(0.70710678f)) >> 23;
    const float f = power ? bits_as<float>(bits - power * (1 << 23)) - 1 : above_one;
    return {static_cast<float>(power), f / (2 + f)};
  }

  JQ_INLINE float value() const {
    const float square = s * s;
    const float series = 2 + square * (2 / 3.0f + square * (2 / 5.0f + square * (2 / 7.0f + square * (2 / 9.0f))));
    return 0.69314718f * power + s * series;
  }
};

JQ_INLINE float log_of(float value, float above_one) { return Logarithm::of(value, above_one).value(); }
JQ_INLINE float log_one_plus(float x) { return log_of(1 + x, x); }

// e^x as scale * (1 + rest), with x held between -87 and 88.
struct Exponential {
  float scale, rest;

  JQ_INLINE explicit Exponential(float x) {
    x = least(greatest(x, -87.0f), 88.0f);
    const int32_t biased = static_cast<int32_t>(x * 1.44269504f + 127.5f);
    const float power = biased - 127;
    // log 2 in two parts, the first so short that its product is exact.
    const float r = (x - power * 0.693359375f) + power * 2.12194440e-4f;
    const float tail = 1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f + r * (1 / 5040.0f)));
    scale = bits_as<float>(biased << 23);
    rest = r + r * r * (0.5f + r * (1 / 6.0f + r * tail));
  }

  JQ_INLINE float value() const { return scale + scale * rest; }
  JQ_INLINE float minus_one() const { return (scale - 1) + scale * rest; }
};

JQ_INLINE float softplus(float x) {
  return greatest(x, 0.0f) + (x < -87.0f ? 0.0f : log_one_plus(Exponential(least(x, -x)).value()));
}

}  // namespace
}  // namespace jaxqueue::JQ_ISA
