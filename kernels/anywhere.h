// What lets one source compile both as a CPU's vector loops and as the code of one GPU thread.
#pragma once

#define JQ_PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC__
#define JQ_INLINE __host__ __device__ __forceinline__
#define JQ_ROUTINE JQ_INLINE
#define JQ_APART JQ_INLINE
#else
#define JQ_INLINE inline __attribute__((always_inline))
// The compiler decides. A thread inlines everything, since a call would pass its registers through memory.
#define JQ_ROUTINE inline
// Kept out of its caller's loop.
#define JQ_APART __attribute__((noinline))
#endif

#if defined(__CUDA_ARCH__)
#define JQ_UNROLL(count) JQ_PRAGMA(unroll count)
#elif defined(__CUDACC__)
#define JQ_UNROLL(count)
#else
#define JQ_UNROLL(count) JQ_PRAGMA(GCC unroll count)
#endif
