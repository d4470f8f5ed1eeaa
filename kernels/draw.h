// Drawing a block of times from a law's table.
#pragma once

#include "tables.h"

namespace jaxqueue {

// `times` is [positions, replications].
using Draw = void(const QuantileTable& table, const uint32_t* key, const Positions& positions, float* times);

namespace portable {
Draw draw;
}
namespace avx2 {
Draw draw;
}
namespace avx512 {
Draw draw;
}

}  // namespace jaxqueue
