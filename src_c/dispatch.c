#include "dispatch.h"

#if HL_HAS_X86_VECTORS
#include <cpuid.h>

/* The registers that the operating system must save, as bits of XCR0. */
#define SAVES_YMM 0x06u
#define SAVES_ZMM 0xe6u

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* __builtin_cpu_supports would need a run-time library that clang lacks on Windows. */
static hl_instruction_set widest_set(void)
{
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return HL_BASELINE;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2)
        || !has_all(saved, SAVES_YMM))
        return HL_BASELINE;
    return has_all(b, bit_AVX512F | bit_AVX512DQ) && has_all(saved, SAVES_ZMM) ? HL_AVX512
                                                                               : HL_AVX2;
}
#endif

int hl_lanes(hl_instruction_set instruction_set)
{
#if HL_HAS_X86_VECTORS
    static _Atomic int widest = -1; /* kept, as a virtual machine is slow to answer */
    if (widest < 0) widest = widest_set();
    if (instruction_set == HL_AVX2) return widest == HL_BASELINE ? 0 : 4;
    if (instruction_set == HL_AVX512) return widest == HL_AVX512 ? 8 : 0;
#endif
    return instruction_set == HL_BASELINE ? HL_BASELINE_LANES : 0;
}

hl_runner *hl_runner_for(hl_instruction_set instruction_set)
{
#if HL_HAS_X86_VECTORS
    if (instruction_set == HL_AVX2) return hl_run_avx2;
    if (instruction_set == HL_AVX512) return hl_run_avx512;
#endif
    (void)instruction_set;
    return hl_run_baseline;
}
