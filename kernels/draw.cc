// QuantileTable.draw of jaxqueue/engine/quantiles.py.
#include "draw.h"

#include "stages.h"

namespace jaxqueue::JQ_ISA {

void draw(const QuantileTable& table, const uint32_t* key, const Positions& positions, float* times) {
  constexpr int kChunk = 256;
  Row<uint32_t, kChunk> xs = {}, ys = {};
  Row<float, kChunk> hazards, spare;
  const int64_t width = positions.width, total = positions.count * width;
  const uint32_t* __restrict replications = positions.replications;
  int64_t column = 0;
  uint32_t position = positions.first;
  for (int64_t done = 0; done < total; done += kChunk) {
    const int64_t count = total - done < kChunk ? total - done : kChunk;
    for (int64_t filled = 0; filled < count;) {
      const int64_t run = count - filled < width - column ? count - filled : width - column;
      for (int64_t i = 0; i < run; ++i)
        xs.values[filled + i] = replications[column + i], ys.values[filled + i] = position;
      filled += run;
      column += run;
      if (column == width) column = 0, ++position;
    }
    exponentials(key, xs, ys, hazards);
    quantiles(table, hazards, count == kChunk ? times + done : spare.values);
    if (count < kChunk) __builtin_memcpy(times + done, spare.values, count * sizeof(float));
  }
}

}  // namespace jaxqueue::JQ_ISA
