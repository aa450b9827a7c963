/* Matrices of the layout `trellis`. Each lane of a vector decodes another tile of the same 16 rows. All lanes are at the
 * same place in their streams, so one shift serves them all, at any rate. */

#include "shorts.h"

enum { TILE = 16, MOST_INPUT = 2047 }; /* 32 products of such an input and a 16-bit level fit 32 bits */

/* The columns' and the rows' signs repeat after 64 channels. */
static const uint64_t SIGNS = 0x9E3779B97F4A7C15u;

static int64_t padded_to(int64_t count, int64_t group) { return whole(count, group > TILE ? group : TILE); }
static int64_t coded_rows(const Matrix *m) { return padded_to(m->rows, m->row_group); }
static int64_t coded_columns(const Matrix *m) { return padded_to(m->columns, m->group); }

static int is_side(int64_t count, int64_t group, Buffer scales, Buffer grid) {
    int64_t scaled = scales.bytes != 0;
    return group >= 1 && group <= 128 && !(group & (group - 1)) && holds(scales, scaled * count) && holds(grid, scaled * 16);
}

static int trellis_is_sound(const Matrix *m) {
    return m->bits >= TILE && m->bits <= 8 * TILE && is_side(m->rows, m->row_group, m->scales, m->grid) &&
           is_side(m->columns, m->group, m->input_scales, m->input_grid) && holds(m->zeros, 16) &&
           holds(m->codes, coded_rows(m) / TILE * m->bits * coded_columns(m) / TILE * 2);
}

/* A side's scales, with its signs and the factor that makes its rotation keep lengths. It writes whole vectors. */
static void side_factors(int64_t count, int64_t group, Buffer scales, Buffer grid, float unit, float *factors) {
    float signs[64];
    unit /= __builtin_sqrtf((float)group);
    for (int j = 0; j < 64; j++) signs[j] = group > 1 && SIGNS >> j & 1 ? -unit : unit;
    if (scales.bytes) decode_scales(scales.data, count, grid.data, 1, factors);
    else for (int64_t j = 0; j < count; j++) factors[j] = 1;
    for (int64_t start = 0; start < count; start += 64)
        for (int64_t j = 0; j < 64 && start + j < count; j++) factors[start + j] *= signs[j];
}

static void input_factors(const Matrix *m, float *factors) {
    side_factors(m->columns, m->group, m->input_scales, m->input_grid, 1, factors);
}

static void output_factors(const Matrix *m, float *factors) {
    side_factors(m->rows, m->row_group, m->scales, m->grid, 0x1p-15f, factors);
}

static void turn(float *x, int64_t count, int64_t group) {
    if (group > 1) butterflies(x, count, 1); /* spelt out, so that the compiler knows how short they are */
    if (group > 2) butterflies(x, count, 2);
    if (group > 4) butterflies(x, count, 4);
    if (group > 8) butterflies(x, count, 8);
    for (int64_t span = 16; span < group; span *= 2) butterflies(x, count, span);
}

/* A token's scaled inputs, which are used up, as the codes meet them: column c of tile j goes to c * `apart` + j. */
static void trellis_inputs(const Matrix *m, float *restrict own, int64_t apart, float *restrict out) {
    const int64_t width = coded_columns(m);
    memset(own + m->columns, 0, (width - m->columns) * sizeof *own);
    turn(own, width, m->group);
    for (int c = 0; c < TILE; c++)
        for (int64_t j = 0; j < width / TILE; j++) out[c * apart + j] = own[j * TILE + c];
}

/* Where a weight's window lies in its tile's words. */
typedef struct {
    Count down, up;
    int64_t low, high;
} Window;

typedef struct {
    Task task;
    Window windows[TILE * TILE];
    int64_t tiles, lanes, strip; /* in a row of tiles; the same in whole vectors; the bytes of such a row */
    uint16_t multiplier;
    int16_t slope;
    const int16_t *inputs;
} Trellis;

static void open_trellis(const Matrix *m, Trellis *own) {
    int64_t code[2], words = m->bits, tiles = coded_columns(m) / TILE;
    memcpy(code, m->zeros.data, sizeof code);
    own->task = (Task){.matrix = m};
    own->tiles = tiles, own->lanes = whole(tiles, STREAMS), own->strip = 2 * words * tiles;
    own->multiplier = (uint16_t)(code[0] & 0x7FFF), own->slope = (int16_t)(code[1] & 0x3FFF);
    for (int64_t t = 0; t < TILE * TILE; t++) {
        int64_t bit = t * words / TILE, word = bit / 16, next = word + 1 == words ? 0 : word + 1;
        own->windows[t] = (Window){{bit % 16}, {16 - bit % 16}, 2 * word * tiles, 2 * next * tiles};
    }
}

/* u (slope + u^8 / 2) for the hash u of a window, in units of 2^-15. */
INLINE Shorts levels_at(const uint8_t *words, const Window *window, Bits multiplier, Shorts slope) {
    Bits low = (Bits)load_bytes(words + window->low, VECTOR), high = (Bits)load_bytes(words + window->high, VECTOR);
    Shorts u = (Shorts)((down(low, &window->down) | up(high, &window->up)) * multiplier | 1);
    Shorts square = rounded(u, u), fourth = rounded(square, square);
    return rounded(u, upper(fourth, fourth) + slope);
}

/* A row of tiles. The last vector reads past its end, so near the end of the codes this is a copy in `spare`. */
static const uint8_t *strip_at(const Trellis *own, int64_t number, uint8_t *spare) {
    const uint8_t *words = (const uint8_t *)own->task.matrix->codes.data + number * own->strip;
    if ((number + 1) * own->strip + VECTOR <= own->task.matrix->codes.bytes) return words;
    memset(spare + own->strip, 0, VECTOR);
    return memcpy(spare, words, own->strip);
}

INLINE void multiply_strip(const Trellis *own, const uint8_t *words, int64_t tokens, Floats *restrict totals, float *y) {
    const Bits multiplier = (Bits){0} + own->multiplier;
    const Shorts slope = (Shorts){0} + own->slope;
    const int64_t vectors = own->lanes / STREAMS, share = whole(own->strip / TILE / vectors + 1, 64);
    uintptr_t coming = (uintptr_t)words + own->strip;
    for (int row = 0; row < TILE; row++) {
        for (int64_t token = 0; token < tokens; token++) totals[token] = (Floats){0};
        for (int64_t v = 0; v < vectors; v++) {
            Shorts levels[TILE];
            for (int64_t byte = 0; byte < share; byte += 64, coming += 64) FETCH(coming);
#pragma GCC unroll 16
            for (int c = 0; c < TILE; c++) levels[c] = levels_at(words + v * VECTOR, own->windows + row * TILE + c, multiplier, slope);
            for (int64_t token = 0; token < tokens; token++) {
                const Shorts *x = (const Shorts *)own->inputs + (token * vectors + v) * TILE;
                Ints sums = {0};
#pragma GCC unroll 16
                for (int c = 0; c < TILE; c++) sums += paired(levels[c], x[c]);
                totals[token] += __builtin_convertvector(sums, Floats) * floats_at(own->task.steps + (token * vectors + v) * LANES);
            }
        }
        for (int64_t token = 0; token < tokens; token++) y[token * own->task.padded + row] = sum_of(totals[token]);
    }
}

static void multiply_strips(int64_t begin, int64_t end, void *context) {
    Trellis *own = context;
    Floats one, *totals = scratch(&own->task, (own->task.terms + 1) * VECTOR + own->strip);
    for (int64_t number = begin; totals && number < end; number++) {
        const uint8_t *words = strip_at(own, number, (uint8_t *)(totals + own->task.terms));
        float *y = (float *)own->task.out + number * TILE;
        if (own->task.terms == 1) multiply_strip(own, words, 1, &one, y);
        else multiply_strip(own, words, own->task.terms, totals, y);
    }
    free_scratch(totals);
}

/* Rounds the inputs of one vector of tiles to 12 bits, with a step for each two tiles, and leaves in `x` what that has
 * missed. What is not finite gets no finite step. */
static void round_inputs(float *restrict x, int64_t apart, int16_t *restrict out, float *restrict steps) {
    int32_t most[STREAMS] = {0}, word;
    float inverses[STREAMS], units[STREAMS], largest;
    for (int c = 0; c < TILE; c++) {
        for (int j = 0; j < STREAMS; j++) {
            memcpy(&word, x + c * apart + j, sizeof word);
            most[j] = (word & 0x7FFFFFFF) > most[j] ? word & 0x7FFFFFFF : most[j];
        }
    }
    for (int pair = 0; pair < LANES; pair++) {
        memcpy(&largest, most + 2 * pair + (most[2 * pair + 1] > most[2 * pair]), sizeof largest);
        steps[pair] = units[2 * pair] = units[2 * pair + 1] = largest / MOST_INPUT;
        inverses[2 * pair] = inverses[2 * pair + 1] = largest > 1e-30f && largest < 3e38f ? MOST_INPUT / largest : 0;
    }
    for (int c = 0; c < TILE; c++) {
        for (int j = 0; j < STREAMS; j++) {
            int32_t level = (int32_t)((inverses[j] ? x[c * apart + j] * inverses[j] : 0) + 2048.5f) - 2048;
            x[c * apart + j] -= level * units[j];
            out[c * STREAMS + j] = (int16_t)level;
        }
    }
}

static int32_t trellis_multiply(const Matrix *m, const void *x, int64_t type, int64_t tokens, float *y) {
    Trellis own;
    open_trellis(m, &own);
    const int64_t width = own.lanes * TILE, high = coded_rows(m), longer = whole(width > high ? width : high, 64);
    const int64_t most = MOST_TERMS * tokens, floats = 3 * longer + most * (high + own.lanes);
    int16_t *inputs = scratch(&own.task, most * (width * sizeof *inputs + sizeof(int64_t)) + sizeof(float) * floats);
    if (!inputs) return PACKED_NO_MEMORY;
    float *factors = (float *)(inputs + most * width), *turned = factors + longer, *laid = turned + longer, *sums = laid + longer;
    own.task.steps = sums + most * high, own.task.out = sums, own.task.padded = high, own.inputs = inputs;
    own.task.tokens = (int64_t *)(factors + floats);
    input_factors(m, factors);
    for (int64_t token = 0; token < tokens; token++) {
        scale_columns(m, factors, (const char *)x + token * m->columns * size_of(type), type, turned);
        float allowed = allowed_rest(turned, m->columns) * m->group;
        trellis_inputs(m, turned, own.lanes, memset(laid, 0, width * sizeof *laid));
        for (int again = 0; again < MOST_TERMS; again++) {
            int64_t term = own.task.terms++;
            own.task.tokens[term] = token;
            for (int64_t j = 0; j < own.lanes; j += STREAMS)
                round_inputs(laid + j, own.lanes, inputs + term * width + j * TILE, own.task.steps + (term * own.lanes + j) / 2);
            if (!needs_a_term(laid, width, allowed)) break;
        }
    }
    int32_t status = run(&own.task, high / TILE, TILE * width * own.task.terms, multiply_strips);
    output_factors(m, factors);
    for (int64_t term = 0; !status && term < own.task.terms; term++) {
        float *restrict total = y + own.task.tokens[term] * m->rows;
        turn(sums + term * high, high, m->row_group);
        for (int64_t i = 0; i < m->rows; i++) total[i] += sums[term * high + i] * factors[i];
    }
    free_scratch(inputs);
    return status;
}

static void write_strips(int64_t begin, int64_t end, void *context) {
    typedef float Wide __attribute__((vector_size(2 * VECTOR), aligned(4)));
    Trellis *own = context;
    const Bits multiplier = (Bits){0} + own->multiplier;
    const Shorts slope = (Shorts){0} + own->slope;
    const int64_t width = own->tiles * TILE, type = own->task.type;
    float *values = scratch(&own->task, (width + STREAMS) * sizeof *values + own->strip + VECTOR);
    for (int64_t number = begin; values && number < end; number++) {
        const uint8_t *words = strip_at(own, own->task.first + number, (uint8_t *)(values + width + STREAMS));
        for (int row = 0; row < TILE; row++) {
            for (int c = 0; c < TILE; c++) { /* a last vector that is too long is written over by the next first one */
                const Window window = own->windows[row * TILE + c];
                for (int64_t j = 0; j < own->tiles; j += STREAMS)
                    *(Wide *)(values + c * own->tiles + j) = __builtin_convertvector(levels_at(words + 2 * j, &window, multiplier, slope), Wide);
            }
            write_floats(values, type, width, (char *)own->task.out + (number * TILE + row) * width * size_of(type));
        }
    }
    free_scratch(values);
}

static int32_t trellis_unpack(const Matrix *m, int64_t first, int64_t count, void *out, int64_t type) {
    if (first % TILE || count % TILE) return PACKED_BAD_SIZE;
    Trellis own;
    open_trellis(m, &own);
    own.task.first = first / TILE, own.task.out = out, own.task.type = type;
    return run(&own.task, count / TILE, TILE * TILE * own.tiles, write_strips);
}

static void trellis_prepare(const Matrix *m, const float *factors, const void *x, int64_t type, float *out, float *spare) {
    scale_columns(m, factors, x, type, spare);
    trellis_inputs(m, spare, coded_columns(m) / TILE, out);
}

static void trellis_finish(const Matrix *m, const float *restrict factors, const void *y, int64_t type, float *restrict out,
                           float *spare) {
    read_floats(y, type, coded_rows(m), out);
    turn(out, coded_rows(m), m->row_group);
    for (int64_t i = 0; i < m->rows; i++) out[i] *= factors[i];
}
