/* Viterbi's search, as `viterbi.by_torch` has it. It goes backward, as the next state is then the upper bits of
 * this one, and the choices that meet in a state lie a whole vector apart or more. */

#if defined(__AVX2__)
typedef float Costs __attribute__((vector_size(32)));
typedef int32_t Picks __attribute__((vector_size(32)));
INLINE Costs lesser(Costs a, Costs b) { return _mm256_min_ps(a, b); }
/* ahead[lane >> bits] */
INLINE Costs spread(const float *ahead, int bits) {
    Picks picks = (Picks){0, 1, 2, 3, 4, 5, 6, 7} >> bits;
    __m256i bytes = (__m256i)(picks * 0x04040404 + 0x03020100); /* some CPUs shuffle bytes faster than floats */
    return (Costs)_mm256_shuffle_epi8((__m256i)_mm256_broadcast_ps((const void *)ahead), bytes);
}
#else
typedef Floats Costs;
INLINE Costs lesser(Costs a, Costs b) { return (Costs)(((Ints)a & (a < b)) | ((Ints)b & ~(a < b))); }
INLINE Costs spread(const float *ahead, int bits) { return (Costs){ahead[0], ahead[0], ahead[bits == 1], ahead[bits == 1]}; }
#endif

enum { AT_ONCE = sizeof(Costs) / sizeof(float), CHAINS = 4 };

typedef struct {
    const float *targets, *levels;
    const int32_t *overlaps;
    int32_t *states;
    int64_t length, sixteenths, window;
    Task task;
    const int16_t *narrow; /* the levels for `search_narrowly`, which are so many times as large */
    float scale;
} Search;

/* How many bits the window moves on after weight t. */
INLINE int stride_at(const Search *search, int64_t t) {
    t = (t + search->length) % search->length;
    return (int)((t + 1) * search->sixteenths / TILE - t * search->sixteenths / TILE);
}

INLINE float cost_of(const Search *search, float target, const float *ahead, int after, int64_t state) {
    float miss = search->levels[state] - target;
    return miss * miss + ahead[state >> after];
}

/* For each `shared` lower part of a state, the least cost from there on. */
static void step_back(const Search *search, float target, const float *ahead, int after, int64_t shared, float *least) {
    const int64_t states = (int64_t)1 << search->window;
    const float *levels = search->levels;
    for (int64_t part = 0; shared < CHAINS * AT_ONCE && part < shared; part++) {
        least[part] = __builtin_inff();
        for (int64_t state = part; state < states; state += shared) {
            float cost = cost_of(search, target, ahead, after, state);
            least[part] = cost < least[part] ? cost : least[part];
        }
    }
    const int64_t apart[CHAINS] = {0, AT_ONCE >> after, 2 * AT_ONCE >> after, 3 * AT_ONCE >> after};
    for (int64_t part = 0; part + CHAINS * AT_ONCE <= shared; part += CHAINS * AT_ONCE) {
        Costs best[CHAINS], miss;
#pragma GCC unroll 4
        for (int chain = 0; chain < CHAINS; chain++) best[chain] = (Costs){0} + __builtin_inff();
        for (int64_t state = part; state < states; state += shared) {
#pragma GCC unroll 4
            for (int chain = 0; chain < CHAINS; chain++) {
                memcpy(&miss, levels + state + chain * AT_ONCE, sizeof miss);
                miss -= target;
                best[chain] = lesser(miss * miss + spread(ahead + (state >> after) + apart[chain], after), best[chain]);
            }
        }
#pragma GCC unroll 4
        for (int chain = 0; chain < CHAINS; chain++) ((Costs *)(least + part))[chain] = best[chain];
    }
}

#include "viterbi_narrow.h"

static void search_tiles(int64_t begin, int64_t end, void *context) {
    Search *search = context;
    const int64_t length = search->length, states = (int64_t)1 << search->window;
    const int64_t room = whole((states >> search->sixteenths / TILE) + AT_ONCE, 16), ends = states >> stride_at(search, -1);
    float *least = scratch(&search->task, (length + 1) * room * sizeof *least), *last = least + length * room;
    for (int64_t tile = begin; least && tile < end; tile++) {
        if (search->narrow && search_narrowly(search, tile, (uint16_t *)least)) continue;
        const float *targets = search->targets + tile * length;
        int64_t part = search->overlaps ? search->overlaps[tile] & (ends - 1) : 0;
        for (int64_t other = 0; other < ends; other++) last[other] = search->overlaps && other != part ? __builtin_inff() : 0;
        for (int64_t t = length - 1; t >= 0; t--)
            step_back(search, targets[t], least + (t + 1) * room, stride_at(search, t), states >> stride_at(search, t - 1),
                      least + t * room);
        for (int64_t other = 1; !search->overlaps && other < ends; other++) part = least[other] < least[part] ? other : part;
        for (int64_t t = 0; t < length; t++) {
            int64_t shared = states >> stride_at(search, t - 1), best = part;
            int after = stride_at(search, t);
            float lowest = __builtin_inff();
            for (int64_t state = part; state < states; state += shared) {
                float cost = cost_of(search, targets[t], least + (t + 1) * room, after, state);
                best = cost < lowest ? state : best, lowest = cost < lowest ? cost : lowest;
            }
            search->states[tile * length + t] = (int32_t)best;
            part = best >> after;
        }
    }
    free_scratch(least);
}

int32_t packed_search(const Buffer buffers[4], int64_t length, int64_t sixteenths) {
    Buffer targets = buffers[0], levels = buffers[1], overlaps = buffers[2];
    int64_t states = runs_in(levels.data, levels.bytes, 1, PACKED_FLOAT32);
    if (length < 1 || length > TILE * TILE || sixteenths < TILE || sixteenths > 8 * TILE) return PACKED_BAD_SIZE;
    if (states >> (sixteenths + TILE - 1) / TILE < 1 || states > 1 << 16 || states & (states - 1)) return PACKED_BAD_SIZE;
    int64_t tiles = runs_in(targets.data, targets.bytes, length, PACKED_FLOAT32);
    if (tiles < 0 || !holds_or_lacks(overlaps, 4 * tiles) || !holds(buffers[3], targets.bytes)) return PACKED_BAD_SIZE;
    Search search = {targets.data, levels.data, overlaps.bytes ? overlaps.data : NULL, (int32_t *)buffers[3].data,
                     length, sixteenths, __builtin_ctzll(states)};
    int16_t *narrow = narrow_levels(&search);
    if (threads) threads(0, tiles, 1, search_tiles, &search);
    else search_tiles(0, tiles, &search);
    free_scratch(narrow);
    return search.task.failed ? PACKED_NO_MEMORY : PACKED_OK;
}
