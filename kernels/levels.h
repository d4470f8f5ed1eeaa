// Choosing among the instruction sets at run time.
#pragma once

// The level that asks for the code of a GPU's threads.
constexpr int kThreadLevel = -1;

// 0 is portable, 1 is AVX2 and 2 is AVX-512.
extern "C" __attribute__((visibility("default"))) int JaxqueueBestLevel();

// `level` is a ceiling, so a program compiled on one machine is safe on any other.
#ifdef JQ_X86
#define JQ_UP_TO(level, name)                              \
  (level >= 2 && JaxqueueBestLevel() >= 2   ? avx512::name \
   : level >= 1 && JaxqueueBestLevel() >= 1 ? avx2::name   \
                                            : portable::name)
#else
#define JQ_UP_TO(level, name) (level >= 1 ? portable::name : portable::name)
#endif
