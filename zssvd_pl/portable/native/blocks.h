/* The searches within llama.cpp's blocks, as `misses` and `levels` of the GGML quantizers have them. */

typedef int32_t Marks __attribute__((vector_size(sizeof(Costs))));

enum { HALF_STEPS = 512, EIGHT = 8, MOST_VECTORS_CODED = 1024 };

typedef struct {
    const Levels *levels;
    const float *targets, *weights, *inverses, *starts;
    float *out;
    int32_t *codes;
    int64_t runs, size, trials, entries;
} Rounding;

INLINE Costs costs_at(const float *from) {
    Costs costs;
    memcpy(&costs, from, sizeof costs);
    return costs;
}

INLINE float least_of(Costs costs) {
    float least = costs[0];
    for (int lane = 1; lane < AT_ONCE; lane++) least = costs[lane] < least ? costs[lane] : least;
    return least;
}

static float scalar_misses(const Rounding *job, const float *targets, const float *weights, float inverse, float start) {
    const float *table = job->levels->table.data, whole_numbers = 0x1.8p23f;
    const Costs zero = {0}, low = zero + (table ? 0.0f : job->levels->low), high = zero + (table ? HALF_STEPS - 1.0f : job->levels->high);
    Costs sums = zero;
    for (int64_t i = 0; i < job->size; i += AT_ONCE) {
        Costs places = costs_at(targets + i) * inverse + start, steps = table ? places * 2 + HALF_STEPS / 2 : places;
        Costs level = lesser(-lesser(-steps, -low), high); /* NaN becomes `low` */
        if (table)
            for (int lane = 0; lane < AT_ONCE; lane++) level[lane] = table[(int)level[lane]];
        else
            level = level + whole_numbers - whole_numbers;
        sums += (places - level) * (places - level) * costs_at(weights + i);
    }
    float sum = 0;
    for (int lane = 0; lane < AT_ONCE; lane++) sum += sums[lane];
    return sum;
}

/* Of eight weights. Where their number must be even, the one that loses least by it takes the wrong sign. */
INLINE void choose_signs(const Levels *levels, const float *targets, const float *weights, float *signs) {
    int odd = 0, cheapest = 0;
    for (int i = 0; i < EIGHT; i++) {
        signs[i] = targets[i] < 0 ? -1 : 1, odd ^= targets[i] < 0;
        cheapest = __builtin_fabsf(targets[i]) * weights[i] < __builtin_fabsf(targets[cheapest]) * weights[cheapest] ? i : cheapest;
    }
    if (odd && levels->even_signs) signs[cheapest] = -signs[cheapest];
}

/* Its further magnitudes follow at steps of eight. */
INLINE const float *entry_at(const Rounding *job, int64_t vector, uint64_t entry) {
    return (const float *)job->levels->table.data + entry / EIGHT * EIGHT * vector + entry % EIGHT;
}

/* At the scale 1 / u, an entry misses by u^2 |targets|^2 + u * slope + length, so all trials share the last two. */
INLINE void weigh_entries(const Rounding *job, int vector, const float *targets, const float *weights, const float *signs,
                          Costs *slopes, Costs *lengths) {
    const int64_t entries = job->entries;
    Costs pulls[EIGHT], stakes[EIGHT];
    for (int i = 0; i < vector; i++) stakes[i] = (Costs){0} + weights[i], pulls[i] = (Costs){0} - 2 * targets[i] * signs[i];
    for (int64_t entry = 0; entry < entries; entry += AT_ONCE) {
        const float *first = entry_at(job, vector, entry);
        Costs slope = {0}, length = {0};
#pragma GCC unroll 8
        for (int i = 0; i < vector; i++) {
            Costs magnitudes = costs_at(first + i * EIGHT), weighted = stakes[i] * magnitudes;
            slope += weighted * pulls[i], length += weighted * magnitudes;
        }
        slopes[entry / AT_ONCE] = slope, lengths[entry / AT_ONCE] = length;
    }
}

/* With `marked`, each entry's number is in the last bits of its cost. */
INLINE float least_miss(const Rounding *job, const Costs *slopes, const Costs *lengths, float inverse, int marked) {
    Costs best[CHAINS];
    Marks numbers;
    for (int lane = 0; lane < AT_ONCE; lane++) numbers[lane] = lane;
    for (int chain = 0; chain < CHAINS; chain++) best[chain] = (Costs){0} + __builtin_inff();
    for (int64_t i = 0; i < job->entries / AT_ONCE; i += CHAINS) {
#pragma GCC unroll 4
        for (int chain = 0; chain < CHAINS; chain++, numbers += AT_ONCE) {
            Costs cost = slopes[i + chain] * inverse + lengths[i + chain];
            best[chain] = lesser(marked ? (Costs)(((Marks)cost & -(int32_t)job->entries) | numbers) : cost, best[chain]);
        }
    }
    return least_of(lesser(lesser(best[0], best[1]), lesser(best[2], best[3])));
}

static void search_codebook(const Rounding *job, int64_t run) {
    const int64_t vector = job->levels->vector;
    Costs slopes[MOST_VECTORS_CODED / AT_ONCE], lengths[MOST_VECTORS_CODED / AT_ONCE];
    float signs[EIGHT];
    for (int64_t trial = 0; trial < job->trials; trial++) job->out[trial * job->runs + run] = 0;
    for (int64_t at = run * job->size; at < (run + 1) * job->size; at += vector) {
        const float *targets = job->targets + at, *weights = job->weights + at, *own = signs + at % EIGHT;
        if (own == signs) choose_signs(job->levels, targets, weights, signs);
        if (vector == 4) weigh_entries(job, 4, targets, weights, own, slopes, lengths);
        else weigh_entries(job, EIGHT, targets, weights, own, slopes, lengths);
        float square = 0;
        for (int i = 0; i < vector; i++) square += targets[i] * targets[i] * weights[i];
        for (int64_t trial = 0; trial < job->trials; trial++) {
            float inverse = job->inverses[trial * job->runs + run];
            job->out[trial * job->runs + run] += least_miss(job, slopes, lengths, inverse, 0) + inverse * inverse * square;
        }
        if (job->codes) {
            float least = least_miss(job, slopes, lengths, 1, 1);
            int32_t code;
            memcpy(&code, &least, sizeof code);
            job->codes[at / vector] = code &= job->entries - 1;
            for (int i = 0; i < vector; i++) job->out[at + i] = entry_at(job, vector, code)[i * EIGHT] * own[i];
        }
    }
}

static void search_runs(int64_t begin, int64_t end, void *context) {
    const Rounding *job = context;
    for (int64_t run = begin; run < end; run++) {
        const float *targets = job->targets + run * job->size, *weights = job->weights + run * job->size;
        if (job->levels->vector > 1) search_codebook(job, run);
        for (int64_t at = run; job->levels->vector == 1 && at < job->trials * job->runs; at += job->runs)
            job->out[at] = scalar_misses(job, targets, weights, job->inverses[at], job->starts[at]);
    }
}

/* It has no `runs` if the sizes do not fit. */
static Rounding rounding_of(const Levels *levels, Buffer targets, Buffer weights, int64_t size) {
    const int64_t vector = levels->vector;
    Rounding job = {levels, targets.data, weights.data, .runs = -1, .size = size};
    if (size < EIGHT || size > LONGEST || size % EIGHT || !holds(weights, targets.bytes)) return job;
    if (vector == 4 || vector == EIGHT) {
        job.entries = runs_in(levels->table.data, levels->table.bytes, vector, PACKED_FLOAT32);
        if (job.entries < CHAINS * EIGHT || job.entries > MOST_VECTORS_CODED || job.entries & (job.entries - 1)) return job;
    } else if (vector != 1 || (levels->table.data && !holds(levels->table, 4 * HALF_STEPS)))
        return job;
    job.runs = runs_in(targets.data, targets.bytes, size, PACKED_FLOAT32);
    return job;
}

static int32_t search_all(Rounding *job) {
    if (threads) threads(0, job->runs, 1 + 1024 / job->size, search_runs, job);
    else search_runs(0, job->runs, job);
    return PACKED_OK;
}

int32_t packed_misses(const Levels *levels, const Buffer buffers[5], int64_t size) {
    Rounding job = rounding_of(levels, buffers[0], buffers[1], size);
    if (job.runs < 1) return PACKED_BAD_SIZE;
    job.trials = runs_in(buffers[2].data, buffers[2].bytes, job.runs, PACKED_FLOAT32);
    if (job.trials < 0 || !holds(buffers[3], buffers[2].bytes) || !holds(buffers[4], buffers[2].bytes)) return PACKED_BAD_SIZE;
    job.inverses = buffers[2].data, job.starts = buffers[3].data, job.out = (float *)buffers[4].data;
    return search_all(&job);
}

int32_t packed_nearest(const Levels *levels, const Buffer buffers[4]) {
    Rounding job = rounding_of(levels, buffers[0], buffers[1], EIGHT);
    if (job.runs < 1 || levels->vector == 1) return PACKED_BAD_SIZE;
    if (!holds(buffers[2], buffers[0].bytes) || !holds(buffers[3], buffers[0].bytes / levels->vector)) return PACKED_BAD_SIZE;
    job.out = (float *)buffers[2].data, job.codes = (int32_t *)buffers[3].data;
    return search_all(&job);
}
