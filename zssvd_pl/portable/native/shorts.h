/* Vectors of 16-bit numbers, for the trellis decoder. Besides shifts, of which one by 16 gives zero, it needs
 *
 *   rounded: a * b / 2^15, to the nearest;   upper: a * b / 2^16, rounded down;   paired: sums of adjacent a * b. */

typedef int16_t Shorts __attribute__((vector_size(VECTOR)));
typedef uint16_t Bits __attribute__((vector_size(VECTOR)));
typedef int64_t Count __attribute__((vector_size(16)));

enum { STREAMS = VECTOR / 2 };

#if defined(__AVX2__)

#if defined(__AVX512VNNI__)
#define ON_VECTORS(name, a, b) _mm512_##name((__m512i)(a), b)
typedef __m512i Whole;
#else
#define ON_VECTORS(name, a, b) _mm256_##name((__m256i)(a), b)
typedef __m256i Whole;
#endif

INLINE Bits down(Bits a, const Count *count) { return (Bits)ON_VECTORS(srl_epi16, a, *(const __m128i *)count); }
INLINE Bits up(Bits a, const Count *count) { return (Bits)ON_VECTORS(sll_epi16, a, *(const __m128i *)count); }
INLINE Shorts rounded(Shorts a, Shorts b) { return (Shorts)ON_VECTORS(mulhrs_epi16, a, (Whole)b); }
INLINE Shorts upper(Shorts a, Shorts b) { return (Shorts)ON_VECTORS(mulhi_epi16, a, (Whole)b); }
INLINE Ints paired(Shorts a, Shorts b) { return (Ints)ON_VECTORS(madd_epi16, a, (Whole)b); }

#elif defined(__aarch64__)

INLINE Bits down(Bits a, const Count *count) { return vshlq_u16(a, vdupq_n_s16(-(*count)[0])); }
INLINE Bits up(Bits a, const Count *count) { return vshlq_u16(a, vdupq_n_s16((*count)[0])); }
INLINE Shorts rounded(Shorts a, Shorts b) { return vqrdmulhq_s16(a, b); }
INLINE Shorts upper(Shorts a, Shorts b) { return vshrq_n_s16(vqdmulhq_s16(a, b), 1); }
INLINE Ints paired(Shorts a, Shorts b) { return vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b)); }

#else

#define EACH_LANE(Type, value)                                     \
    Type found;                                                    \
    for (unsigned i = 0; i < sizeof found / sizeof found[0]; i++) found[i] = value; \
    return found

INLINE Bits down(Bits a, const Count *count) { EACH_LANE(Bits, (uint32_t)a[i] >> (*count)[0]); }
INLINE Bits up(Bits a, const Count *count) { EACH_LANE(Bits, (uint32_t)a[i] << (*count)[0]); }
INLINE Shorts rounded(Shorts a, Shorts b) { EACH_LANE(Shorts, (a[i] * b[i] + (1 << 14)) >> 15); }
INLINE Shorts upper(Shorts a, Shorts b) { EACH_LANE(Shorts, a[i] * b[i] >> 16); }
INLINE Ints paired(Shorts a, Shorts b) { EACH_LANE(Ints, a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]); }

#endif
