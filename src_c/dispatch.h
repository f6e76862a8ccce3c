/* The kernel is compiled once for each instruction set, and one copy is chosen at run time. */
#ifndef HL_DISPATCH_H
#define HL_DISPATCH_H

/* System headers come before any target pragma, which must not apply to them. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "run.h"

/* HL_SCALAR builds the path that compilers without vector types take, such as MSVC. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(HL_SCALAR)
#define HL_HAS_VECTORS 1
#else
#define HL_HAS_VECTORS 0
#endif

#define HL_BASELINE_LANES (HL_HAS_VECTORS ? 2 : 1)

/* On Windows, gcc does not align the stack for wide vectors, and clang-cl has no run-time choice.
 */
#if defined(_WIN32) && (!defined(__clang__) || defined(_MSC_VER))
#define HL_ALLOWS_WIDE_VECTORS 0
#else
#define HL_ALLOWS_WIDE_VECTORS 1
#endif

#if HL_HAS_VECTORS && HL_ALLOWS_WIDE_VECTORS && defined(__x86_64__)
#define HL_HAS_X86_VECTORS 1
#include <immintrin.h>
#else
#define HL_HAS_X86_VECTORS 0
#endif

hl_runner hl_run_baseline, hl_run_avx2, hl_run_avx512;

#endif
