// Running a kernel over all the replications of a call: in turn on a CPU, or as one thread each.
//
// A kernel specialises `Kernel` for its call, with these members:
//   kGroup                   the replications that one `run` takes, which for a thread is 1
//   total(call)              the replications in all
//   scratch_bytes(call)      what one `run` needs
//   run(call, first, scratch)
#pragma once

#include "calls.h"
#include "vectors.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace jaxqueue::JQ_ISA {
namespace {

template <class Call>
struct Kernel;

// One `run`'s share of the scratch. A warp's threads have a tile between them, which a kernel uses in one of two ways.
struct Scratch {
  char* tile;
  int64_t bytes;  // for each
  int32_t place;  // in the warp

  template <class V>
  JQ_INLINE Rows<V> rows() const {
    return {reinterpret_cast<V*>(tile) + place};
  }

  JQ_INLINE char* block() const { return tile + place * bytes; }
};

constexpr const char* kNoMemory = "out of memory";

template <class Call>
int64_t aligned_scratch_bytes(const Call& call) {
  return (Kernel<Call>::scratch_bytes(call) + kAlignment - 1) / kAlignment * kAlignment;
}

#if JQ_VECTOR_BYTES > 4

template <class Call>
const char* launch(const Call* calls, int64_t count, Device& device) {
  const int64_t bytes = aligned_scratch_bytes(*calls);
  const Scratch scratch{static_cast<char*>(device.allocate(bytes)), bytes, 0};
  if (!scratch.tile) return kNoMemory;
  for (const Call* call = calls; call < calls + count; ++call) {
    const int64_t total = Kernel<Call>::total(*call);
    for (int64_t first = 0; first < total; first += Kernel<Call>::kGroup) Kernel<Call>::run(*call, first, scratch);
  }
  return nullptr;
}

#else

// Small blocks spread a narrow chunk over more multiprocessors. Under 64, one could not hold its full count of threads.
constexpr int kBlockThreads = 64;

// Whether vmap may join calls of this kind. They are then read from memory, and otherwise from the launch's parameters.
template <class Call>
constexpr bool kIsBatched = false;
template <>
constexpr bool kIsBatched<PlainCall> = true;
template <>
constexpr bool kIsBatched<LossCall> = true;

// The blocks of the first call come first, then those of the second, and so on.
struct Grid {
  int64_t total, blocks_each;
  char* scratch;
  int64_t scratch_bytes;

  JQ_INLINE int64_t call_of(int64_t block) const { return block / blocks_each; }

  JQ_INLINE Scratch scratch_of(int64_t block, int32_t thread) const {
    const int32_t place = thread % kInterleaved;
    return {scratch + (block * kBlockThreads + thread - place) * scratch_bytes, scratch_bytes, place};
  }
};

template <class Call>
JQ_INLINE void run_thread(const Call& call, const Grid& grid, int64_t block, int32_t thread) {
  const int64_t replication = block % grid.blocks_each * kBlockThreads + thread;
  if (replication < grid.total) Kernel<Call>::run(call, replication, grid.scratch_of(block, thread));
}

#ifdef __CUDACC__

// Told that 8 blocks on a multiprocessor will do, nvcc takes up to 128 registers rather than spill some.
#define JQ_BOUNDS __launch_bounds__(kBlockThreads, 8)

template <class Call>
__global__ void JQ_BOUNDS run_one(const __grid_constant__ Call call, const Grid grid) {
  run_thread(call, grid, blockIdx.x, threadIdx.x);
}

template <class Call>
__global__ void JQ_BOUNDS run_many(const Call* __restrict__ calls, const Grid grid) {
  run_thread(calls[grid.call_of(blockIdx.x)], grid, blockIdx.x, threadIdx.x);
}

template <class Call>
const char* run_blocks(const Call* calls, const Grid& grid, int64_t blocks, void* stream) {
  if constexpr (kIsBatched<Call>) {
    run_many<<<blocks, kBlockThreads, 0, static_cast<cudaStream_t>(stream)>>>(calls, grid);
  } else {
    run_one<<<blocks, kBlockThreads, 0, static_cast<cudaStream_t>(stream)>>>(*calls, grid);
  }
  const cudaError_t error = cudaGetLastError();
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

#else

// Under AddressSanitizer, only the tile of the thread that is running may be touched.
void set_usable([[maybe_unused]] char* scratch, [[maybe_unused]] int64_t bytes, [[maybe_unused]] bool is_usable) {
#ifdef __SANITIZE_ADDRESS__
  is_usable ? __asan_unpoison_memory_region(scratch, bytes) : __asan_poison_memory_region(scratch, bytes);
#endif
}

// The same grid on a CPU, one thread after another.
template <class Call>
const char* run_blocks(const Call* calls, const Grid& grid, int64_t blocks, void*) {
  const int64_t tile_bytes = kInterleaved * grid.scratch_bytes;
  set_usable(grid.scratch, blocks * kBlockThreads * grid.scratch_bytes, false);
  for (int64_t block = 0; block < blocks; ++block) {
    for (int32_t thread = 0; thread < kBlockThreads; ++thread) {
      char* tile = grid.scratch_of(block, thread).tile;
      set_usable(tile, tile_bytes, true);
      run_thread(calls[grid.call_of(block)], grid, block, thread);
      set_usable(tile, tile_bytes, false);
    }
  }
  set_usable(grid.scratch, blocks * kBlockThreads * grid.scratch_bytes, true);
  return nullptr;
}

#endif

template <class Call>
const char* launch(const Call* calls, int64_t count, Device& device) {
  static_assert(Kernel<Call>::kGroup == 1);
  const int64_t total = Kernel<Call>::total(*calls);
  Grid grid{total, (total + kBlockThreads - 1) / kBlockThreads, nullptr, aligned_scratch_bytes(*calls)};
  const int64_t blocks = count * grid.blocks_each;
  if (!blocks) return nullptr;
  if (blocks > INT32_MAX || (count > 1 && !kIsBatched<Call>)) return "too much for one launch";
  grid.scratch = static_cast<char*>(device.allocate(blocks * kBlockThreads * grid.scratch_bytes));
  if constexpr (kIsBatched<Call>) calls = static_cast<const Call*>(device.place(calls, count * sizeof(Call)));
  return grid.scratch && calls ? run_blocks(calls, grid, blocks, device.stream) : kNoMemory;
}

#endif

}  // namespace

template <class Call>
const char* run(const Call* calls, int64_t count, Device& device) {
  return launch(calls, count, device);
}

#define JQ_PROVIDE(Call) template const char* run(const Call*, int64_t, Device&)

}  // namespace jaxqueue::JQ_ISA
