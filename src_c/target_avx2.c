/* The kernel for AVX2. */
#include "dispatch.h"

#if HL_HAS_X86_VECTORS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define RUN_JOBS hl_run_avx2
#include "jobs.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
