/* All vector code: the XOR of many symbols into one, with a path chosen at run time. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* More streams than this at once defeat the processor's prefetcher. */
#define XOR_GROUP 8

typedef void (*xor_kernel)(uint8_t *, const uint8_t *const *, size_t, size_t);

#define XOR_REST(WIDTH)                                                                        \
    for (; at + WIDTH <= size; at += WIDTH) {                                                  \
        typedef uint8_t piece __attribute__((vector_size(WIDTH), aligned(1), may_alias));      \
        piece sum = *(const piece *)(sources[0] + at);                                         \
        for (size_t source = 1; source < count; source++)                                      \
            sum ^= *(const piece *)(sources[source] + at);                                     \
        *(piece *)(target + at) = sum;                                                         \
    }

/* Defines a kernel on vectors of WIDTH bytes. The target may be one of the sources. */
#define DEFINE_XOR_KERNEL(name, WIDTH, attributes)                                             \
    attributes static void name(uint8_t *target, const uint8_t *const *sources, size_t count,  \
                                size_t size) {                                                 \
        typedef uint64_t lane __attribute__((vector_size(WIDTH), aligned(1), may_alias));      \
        size_t at = 0;                                                                         \
        for (; at + 4 * WIDTH <= size; at += 4 * WIDTH) {                                      \
            const lane *in = (const lane *)(sources[0] + at);                                  \
            lane sum0 = in[0], sum1 = in[1], sum2 = in[2], sum3 = in[3];                       \
            for (size_t source = 1; source < count; source++) {                                \
                in = (const lane *)(sources[source] + at);                                     \
                sum0 ^= in[0], sum1 ^= in[1], sum2 ^= in[2], sum3 ^= in[3];                    \
            }                                                                                  \
            lane *out = (lane *)(target + at);                                                 \
            out[0] = sum0, out[1] = sum1, out[2] = sum2, out[3] = sum3;                        \
        }                                                                                      \
        XOR_REST(WIDTH)                                                                        \
        XOR_REST(16)                                                                           \
        XOR_REST(1)                                                                            \
    }

/* The compiler lowers 16-byte vectors to SSE2, NEON or plain words. */
DEFINE_XOR_KERNEL(xor_portable, 16, )
#if defined(__x86_64__)
DEFINE_XOR_KERNEL(xor_avx2, 32, __attribute__((target("avx2"))))
DEFINE_XOR_KERNEL(xor_avx512, 64, __attribute__((target("avx512f"))))
#endif

static xor_kernel xor_chosen = xor_portable;

static const char *xor_choose(int widest) {
    xor_chosen = xor_portable;
#if defined(__x86_64__)
    /* VBMI2 marks the processors that do not lower their clock for 64-byte vectors. */
    if (widest >= 64 && __builtin_cpu_supports("avx512vbmi2")) {
        xor_chosen = xor_avx512;
        return "avx512";
    }
    if (widest >= 32 && __builtin_cpu_supports("avx2")) {
        xor_chosen = xor_avx2;
        return "avx2";
    }
#endif
    return "portable";
}

/* target = the XOR of `count` sources. Overwrites entries of `sources`. */
static inline void xor_sources(uint8_t *target, const uint8_t **sources, size_t count, size_t size) {
    if (count == 0) {
        memset(target, 0, size);
        return;
    }
    for (; count > XOR_GROUP; sources += XOR_GROUP - 1, count -= XOR_GROUP - 1) {
        xor_chosen(target, sources, XOR_GROUP, size);
        sources[XOR_GROUP - 1] = target;
    }
    xor_chosen(target, sources, count, size);
}

/* Starts the page walk and the first loads of a symbol that is needed next. */
static inline void prefetch_symbol(const uint8_t *symbol) {
    __builtin_prefetch(symbol);
    __builtin_prefetch(symbol + 64);
}
