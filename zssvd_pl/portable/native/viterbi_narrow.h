/* The search in saturating 16-bit costs, for windows of 16 bits at 1 to 4 whole bits a weight. At higher rates a
 * step's cost would be too few units. */

#if defined(__AVX2__)
enum { WIDE = 1 << 16, RUN = 16 * CHAINS };

INLINE int16_t narrowed(float x) { return (int16_t)__builtin_rintf(x > 32767 ? 32767 : x > -32767 ? x : -32767); }

/* In the order in which `narrow_step` reads them. */
static int16_t *narrow_levels(Search *search) {
    if (search->window != 16 || search->sixteenths % TILE || search->sixteenths > 4 * TILE) return NULL;
    int16_t *found = scratch(&search->task, WIDE * sizeof *found), *next = found;
    const int64_t shared = WIDE >> search->sixteenths / TILE;
    float largest = 1e-30f;
    for (int64_t state = 0; state < WIDE; state++)
        largest = __builtin_fabsf(search->levels[state]) > largest ? __builtin_fabsf(search->levels[state]) : largest;
    search->scale = 32767 / largest, search->narrow = found;
    for (int64_t part = 0; found && part < shared; part += RUN)
        for (int64_t state = part; state < WIDE; state += shared)
            for (int lane = 0; lane < RUN; lane++) *next++ = narrowed(search->levels[state + lane] * search->scale);
    return found;
}

/* As `step_back`, less the `floor`. Gives the lowest of what it stores, which is the next step's floor. */
INLINE int narrow_step(const int16_t *levels, int16_t target, const uint16_t *ahead, int bits, int floor, uint16_t *least) {
    typedef uint16_t Lanes __attribute__((vector_size(32)));
    const __m256i picks = (__m256i)(((Lanes){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} >> bits) * 0x202 + 0x100);
    const __m256i targets = _mm256_set1_epi16(target), most = _mm256_set1_epi16(-1);
    __m256i lowest = most;
    for (int64_t part = 0; part < WIDE >> bits; part += RUN) {
        __m256i best[CHAINS] = {most, most, most, most};
        for (int64_t state = part; state < WIDE; state += WIDE >> bits) {
#pragma GCC unroll 4
            for (int chain = 0; chain < CHAINS; chain++, levels += 16) {
                __m256i miss = _mm256_subs_epi16(targets, _mm256_loadu_si256((const void *)levels));
                __m128i later = _mm_loadu_si128((const void *)(ahead + (state >> bits) + (16 * chain >> bits)));
                __m256i onward = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(later), picks);
                best[chain] = _mm256_min_epu16(best[chain], _mm256_adds_epu16(_mm256_mulhrs_epi16(miss, miss), onward));
            }
        }
#pragma GCC unroll 4
        for (int chain = 0; chain < CHAINS; chain++) {
            best[chain] = _mm256_subs_epu16(best[chain], _mm256_set1_epi16((int16_t)floor));
            lowest = _mm256_min_epu16(lowest, best[chain]);
            _mm256_storeu_si256((void *)(least + part + 16 * chain), best[chain]);
        }
    }
    int found = 65535;
    for (int lane = 0; lane < 16; lane++) found = ((Lanes)lowest)[lane] < found ? ((Lanes)lowest)[lane] : found;
    return found;
}

/* It fails if a cost on the path is near saturation, where a forbidden end can no longer be told from a poor one. */
static int search_narrowly(Search *search, int64_t tile, uint16_t *least) {
    const int bits = (int)(search->sixteenths / TILE);
    const int64_t length = search->length, shared = WIDE >> bits;
    const float *targets = search->targets + tile * length;
    const int64_t overlap = search->overlaps ? search->overlaps[tile] & (shared - 1) : 0;
    memset(least + length * shared, search->overlaps ? 255 : 0, shared * sizeof *least);
    least[length * shared + overlap] = 0;
    for (int64_t t = length - 1, floor = 0; t >= 0; t--)
        floor = narrow_step(search->narrow, narrowed(targets[t] * search->scale), least + (t + 1) * shared, bits,
                            (int)floor, least + t * shared);
    int64_t part = overlap;
    for (int64_t other = 1; !search->overlaps && other < shared; other++) part = least[other] < least[part] ? other : part;
    for (int64_t t = 0; t < length; t++) {
        float lowest = 32767, target = narrowed(targets[t] * search->scale);
        int64_t best = -1;
        for (int64_t state = part; state < WIDE; state += shared) {
            float miss = search->levels[state] * search->scale - target;
            float cost = miss * miss / 32768 + least[(t + 1) * shared + (state >> bits)];
            best = cost < lowest ? state : best, lowest = cost < lowest ? cost : lowest;
        }
        if (best < 0) return 0;
        search->states[tile * length + t] = (int32_t)best;
        part = best >> bits;
    }
    return !search->overlaps || part == overlap;
}
#else
static int16_t *narrow_levels(Search *search) { return NULL; }
static int search_narrowly(Search *search, int64_t tile, uint16_t *least) { return 0; }
#endif
