/* All that differs between instruction sets: the width of a vector, loading bytes, and
 *
 *   add_chunk: total + factor * (unsigned codes . signed inputs), for a chunk of 32 or 64 of each, spread over the lanes. */

#if defined(__AVX512VNNI__)
enum { VECTOR = 64 };
#elif defined(__AVX2__)
enum { VECTOR = 32 };
#else
enum { VECTOR = 16 };
#endif
enum { LANES = VECTOR / 4, MOST_VECTORS = 64 / VECTOR };

typedef uint32_t Words __attribute__((vector_size(VECTOR)));
typedef int32_t Ints __attribute__((vector_size(VECTOR)));
typedef float Floats __attribute__((vector_size(VECTOR)));

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

/* The first vector of a chunk, with zeros after it if it is the shorter. */
INLINE Words load_bytes(const void *from, int chunk) {
#if defined(__AVX512VNNI__)
    if (chunk < VECTOR) return (Words)_mm512_inserti64x4(_mm512_setzero_si512(), _mm256_loadu_si256(from), 0);
#endif
    Words words;
    memcpy(&words, from, sizeof words);
    return words;
}

#if defined(__AVX512VNNI__)

INLINE Floats widen(const uint8_t *from) {
    return (Floats)_mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(_mm_loadu_si128((const void *)from)));
}

INLINE Ints chunk_sums(const Words *codes, const int8_t *x, int chunk, int bits) {
    return (Ints)_mm512_dpbusd_epi32(_mm512_setzero_si512(), (__m512i)codes[0], (__m512i)load_bytes(x, chunk));
}

#elif defined(__AVX2__)

INLINE Floats widen(const uint8_t *from) {
    return (Floats)_mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const void *)from)));
}

INLINE __m256i pairs(Words codes, const int8_t *x) {
    return _mm256_maddubs_epi16((__m256i)codes, (__m256i)load_bytes(x, VECTOR));
}

INLINE Ints fours(__m256i pairs, int16_t times) { return (Ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(times)); }

/* Sums of two products must fit 16 bits: with up to 6 bits two such sums do, and with 8 not even one. */
INLINE Ints chunk_sums(const Words *codes, const int8_t *x, int chunk, int bits) {
    if (bits <= 6 && chunk == 64) return fours(_mm256_add_epi16(pairs(codes[0], x), pairs(codes[1], x + 32)), 1);
    Ints sums = {0};
    for (int v = 0; v * VECTOR < chunk; v++, x += VECTOR) {
        if (bits < 8) sums += fours(pairs(codes[v], x), 1);
        else sums += fours(pairs(codes[v] & 0x0F0F0F0F, x), 1) + fours(pairs(codes[v] >> 4 & 0x0F0F0F0F, x), 16);
    }
    return sums;
}

#else

INLINE Floats widen(const uint8_t *from) { return (Floats){from[0], from[1], from[2], from[3]}; }

#if defined(__aarch64__)
INLINE Ints chunk_sums(const Words *codes, const int8_t *x, int chunk, int bits) {
    int32x4_t sums = vdupq_n_s32(0);
    for (int v = 0; v * VECTOR < chunk; v++) {
        int8x16_t own = (int8x16_t)codes[v], in = vld1q_s8(x + v * VECTOR);
        if (bits == 8) { /* the products are of signed bytes, so 128 is taken out and put back */
            own = veorq_s8(own, vdupq_n_s8(-128));
            sums = vaddq_s32(sums, vshlq_n_s32(vpaddlq_s16(vpaddlq_s8(in)), 7));
        }
#if defined(__ARM_FEATURE_DOTPROD)
        sums = vdotq_s32(sums, own, in);
#else
        sums = vpadalq_s16(sums, vmlal_high_s8(vmull_s8(vget_low_s8(own), vget_low_s8(in)), own, in));
#endif
    }
    return (Ints)sums;
}
#else
INLINE Ints chunk_sums(const Words *codes, const int8_t *x, int chunk, int bits) {
    int32_t sum = 0;
    for (int j = 0; j < chunk; j++) sum += ((const uint8_t *)codes)[j] * x[j];
    return (Ints){sum};
}
#endif

#endif

INLINE Floats add_chunk(Floats total, const Words *codes, const int8_t *x, float factor, int chunk, int bits) {
    return total + __builtin_convertvector(chunk_sums(codes, x, chunk, bits), Floats) * factor;
}

INLINE Floats floats_at(const float *from) { return (Floats)load_bytes(from, VECTOR); }

INLINE float sum_of(Floats values) {
    typedef float Four __attribute__((vector_size(16)));
    Four parts[VECTOR / 16], sum = {0};
    memcpy(parts, &values, sizeof parts);
    for (int i = 0; i < VECTOR / 16; i++) sum = i ? sum + parts[i] : parts[0];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}
