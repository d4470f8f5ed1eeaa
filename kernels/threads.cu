// The kernels as CUDA threads. Their sources are those of the CPU, with vectors of one lane.
#include "draw.cc"
#include "events/lanes.cc"
#include "events/totals.cc"
#include "plain.cc"
#include "step.cc"
#include "tilted.cc"

namespace jaxqueue::thread {
namespace {

// A launch's parameters may take 4 kB.
struct Parcel {
  static constexpr size_t kWords = 960;
  uint32_t words[kWords];
};

__global__ void unpack(const __grid_constant__ Parcel parcel, uint32_t* to) {
  to[threadIdx.x] = parcel.words[threadIdx.x];
}

}  // namespace

// The bytes travel as a launch's parameters, since a copy from pageable memory may wait for the stream to drain.
bool upload(void* to, const void* from, size_t bytes, void* stream) {
  Parcel parcel = {};
  for (size_t done = 0, total = bytes / 4; done < total; done += Parcel::kWords) {
    const size_t words = total - done < Parcel::kWords ? total - done : Parcel::kWords;
    memcpy(parcel.words, static_cast<const uint32_t*>(from) + done, 4 * words);
    unpack<<<1, words, 0, static_cast<cudaStream_t>(stream)>>>(parcel, static_cast<uint32_t*>(to) + done);
  }
  return cudaGetLastError() == cudaSuccess;
}

}  // namespace jaxqueue::thread
