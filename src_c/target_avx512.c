/* The kernel for AVX-512. */
#include "dispatch.h"

#if HL_HAS_X86_VECTORS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 8
#define RUN_JOBS hl_run_avx512
#include "jobs.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
