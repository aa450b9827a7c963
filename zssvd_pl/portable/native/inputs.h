/* From a token's inputs to what the codes are multiplied with: scaled by column, rotated, and rounded. */

INLINE float from_bfloat16(uint16_t half) {
    uint32_t word = (uint32_t)half << 16;
    float value;
    memcpy(&value, &word, sizeof value);
    return value;
}

INLINE uint16_t to_bfloat16(float value) {
    uint32_t word;
    memcpy(&word, &value, sizeof word);
    return (word & 0x7FFFFFFF) > 0x7F800000 ? 0x7FC0 : (uint16_t)((word + 0x7FFF + (word >> 16 & 1)) >> 16);
}

INLINE int64_t size_of(int64_t type) { return type == PACKED_FLOAT32 ? 4 : 2; }

INLINE void read_floats(const void *from, int64_t type, int64_t count, float *restrict to) {
    if (type == PACKED_FLOAT32) memcpy(to, from, count * sizeof *to);
    else for (int64_t j = 0; j < count; j++) to[j] = from_bfloat16(((const uint16_t *)from)[j]);
}

INLINE void write_floats(const float *restrict from, int64_t type, int64_t count, void *to) {
    if (type == PACKED_FLOAT32) memcpy(to, from, count * sizeof *from);
    else for (int64_t j = 0; j < count; j++) ((uint16_t *)to)[j] = to_bfloat16(from[j]);
}

INLINE void butterflies(float *x, int64_t count, int64_t span) {
    for (int64_t start = 0; start < count; start += 2 * span) {
        float *restrict a = x + start, *restrict b = a + span;
        for (int64_t j = 0; j < span; j++) {
            float sum = a[j] + b[j];
            b[j] = a[j] - b[j];
            a[j] = sum;
        }
    }
}

/* The columns' factors, with the one that makes the rotation keep lengths. */
static void column_factors(const Matrix *m, float *factors) {
    float unit = m->rotated ? 1 / __builtin_sqrtf((float)m->group) : 1;
    if (m->input_scales.bytes) decode_scales(m->input_scales.data, m->columns, m->input_grid.data, 1, factors);
    for (int64_t j = 0; j < m->columns; j++) factors[j] = m->input_scales.bytes ? factors[j] * unit : unit;
}

static void scale_columns(const Matrix *m, const float *restrict factors, const void *x, int64_t type, float *restrict out) {
    read_floats(x, type, m->columns, out);
    for (int64_t j = 0; j < m->columns; j++) out[j] *= factors[j];
}

/* Makes each group sqrt(group) times as long. */
static void rotate_groups(const Matrix *m, float *out) {
    if (!m->rotated) return;
    butterflies(out, m->columns, 1); /* spelt out, so that the compiler knows how short they are */
    butterflies(out, m->columns, 2);
    butterflies(out, m->columns, 4);
    butterflies(out, m->columns, 8);
    butterflies(out, m->columns, 16);
    for (int64_t span = 32; span < m->group; span *= 2) butterflies(out, m->columns, span);
}

/* Rounds each group to 8 bits, and leaves in `x` what that has missed. A group that is not finite gets no finite step.
 * `sums` are those of the rounded groups. */
static void round_groups(float *restrict x, int64_t groups, int64_t group, int8_t *restrict rounded,
                         float *restrict steps, float *restrict sums) {
    for (int64_t g = 0; g < groups; g++, x += group, rounded += group) {
        int32_t most = 0, sum = 0;
        for (int64_t j = 0; j < group; j++) {
            int32_t word;
            memcpy(&word, x + j, sizeof word);
            most = (word & 0x7FFFFFFF) > most ? word & 0x7FFFFFFF : most;
        }
        float largest;
        memcpy(&largest, &most, sizeof largest);
        float step = steps[g] = largest / 127, inverse = 127 / largest;
        if (!(largest > 1e-30f && largest < 3e38f)) memset(rounded, 0, group);
        else for (int64_t j = 0; j < group; j++) {
            int32_t level = (int32_t)(x[j] * inverse + 128.5f) - 128;
            x[j] -= level * step;
            rounded[j] = (int8_t)level;
            sum += level;
        }
        sums[g] = sum * step;
    }
}

/* The sum of min(|x|, most), or of its square. */
INLINE float clipped_sum(const float *x, int64_t count, float most, int squared) {
    const Ints limit = (Ints)((Floats){0} + most);
    Floats sums = {0};
    int64_t j = 0;
    for (; j + LANES <= count; j += LANES) {
        Ints sizes = (Ints)floats_at(x + j) & 0x7FFFFFFF, below = sizes < limit;
        Floats clipped = (Floats)((sizes & below) | (limit & ~below));
        sums += squared ? clipped * clipped : clipped;
    }
    for (; j < count; j++) {
        float clipped = __builtin_fabsf(x[j]) < most ? __builtin_fabsf(x[j]) : most;
        sums[0] += squared ? clipped * clipped : clipped;
    }
    return sum_of(sums);
}

/* A token's inputs are a sum of terms, each the rounded rest of the one before. */
enum { MOST_TERMS = 3 };

/* The squared length that the last rest may have: (1.5%)^2 of the inputs'. Outliers count only as eight times the mean,
 * since the weights that meet them may be zero. This is taken before a rotation would hide them. */
static float allowed_rest(const float *x, int64_t count) {
    float most = __builtin_inff();
    for (int pass = 0; pass < 3; pass++) most = 8 * clipped_sum(x, count, most, 0) / count;
    return 0.015f * 0.015f * clipped_sum(x, count, most, 1);
}

static int needs_a_term(const float *rest, int64_t count, float allowed) {
    return clipped_sum(rest, count, __builtin_inff(), 1) > allowed;
}
