/* Matrices of the layout `packed`: a scale and a zero point for each group of a row. */

static Task task_for(const Matrix *m) {
    int64_t width = whole(m->columns, m->group), groups = width / m->group;
    return (Task){.matrix = m, .groups = groups, .padded = whole(groups, 16), .width = width};
}

static int grid_is_sound(const Matrix *m) {
    if (m->bits < 2 || m->bits > 8 || m->group < 32 || m->group > 1 << 16 || m->group % 32) return 0;
    if (m->rotated && (m->columns % m->group || m->group & (m->group - 1))) return 0;
    int64_t groups = task_for(m).groups, scaled = m->input_scales.bytes != 0;
    return holds(m->codes, m->rows * eighths(m->columns) * m->bits) && holds(m->scales, m->rows * groups) &&
           holds(m->zeros, groups * eighths(m->rows) * m->bits) && holds(m->grid, 16) &&
           holds(m->input_scales, scaled * m->columns) && holds(m->input_grid, scaled * 16);
}

/* A row's product with one term, straight from the file's bytes. An eighth of the row must be whole chunks. */
INLINE Floats dot_packed(const uint8_t *packed, int64_t eighth, const int8_t *x, const float *factors, int group_bits,
                         int chunk, int bits) {
    Floats totals[2] = {{0}};
    for (int64_t j = 0; j < eighth; j += chunk) {
        for (int byte = 0; byte < chunk * bits; byte += 64) FETCH((uintptr_t)packed + (eighth + j) * bits + AHEAD + byte);
#pragma GCC unroll 8
        for (int k = 0; k < 8; k++) {
            Words codes[MOST_VECTORS];
            int64_t column = k * eighth + j;
            chunk_at(packed, eighth, k, j, chunk, bits, codes);
            totals[k % 2] = add_chunk(totals[k % 2], codes, x + column, factors[column >> group_bits], chunk, bits);
        }
    }
    return totals[0] + totals[1];
}

/* The same from unpacked codes, for any row. */
INLINE Floats dot_unpacked(const uint8_t *codes, const int8_t *x, const float *factors, int64_t groups, int64_t group,
                           int chunk, int bits) {
    Floats total = {0}, other = {0};
    for (int64_t g = 0; g < groups; g++) {
        for (int64_t j = g * group; j < (g + 1) * group; j += chunk) {
            Words own[MOST_VECTORS];
            for (int v = 0; v * VECTOR < chunk; v++) own[v] = load_bytes(codes + j + v * VECTOR, chunk);
            Floats sum = add_chunk(other, own, x + j, factors[g], chunk, bits);
            other = total, total = sum; /* two sums in turn, so that neither waits for the other */
        }
    }
    return total + other;
}

/* One thread's memory, for a block of rows. */
typedef struct {
    uint8_t *codes, *zeros;
    float *scales, *spare;
} Rows;

INLINE void multiply_block(const Task *task, Rows block, int64_t first, int64_t count, int bits) {
    const int64_t groups = task->groups, padded = task->padded, terms = task->terms, rows = task->matrix->rows;
    const int64_t eighth = eighths(task->matrix->columns), group = task->matrix->group;
    const int group_bits = __builtin_ctzll(group), direct = terms <= 2 && group == 1 << group_bits && eighth % 32 == 0;
    for (int64_t i = 0; i < count; i++) {
        const uint8_t *packed = (const uint8_t *)task->matrix->codes.data + (first + i) * eighth * bits;
        if (!direct) {
            for (int64_t byte = 0; byte < eighth * bits; byte += 64) FETCH((uintptr_t)packed + eighth * bits + AHEAD + byte);
            unpack_row(packed, eighth, bits, block.codes);
        }
        for (int64_t term = 0; term < terms; term++) {
            const float *steps = task->steps + term * padded, *sums = task->sums + term * padded;
            const int8_t *x = task->rounded + term * task->width;
            float *restrict factors = block.spare;
            Floats zeros = {0}, total;
            for (int64_t g = 0; g < groups; g += LANES) {
                Floats scale = floats_at(block.scales + i * groups + g);
                *(Floats *)(factors + g) = scale * floats_at(steps + g);
                zeros += (widen(block.zeros + i * padded + g) + lowest_zero(bits)) * (scale * floats_at(sums + g));
            }
            if (direct && eighth % 64 == 0 && group >= 64) total = dot_packed(packed, eighth, x, factors, group_bits, 64, bits);
            else if (direct) total = dot_packed(packed, eighth, x, factors, group_bits, 32, bits);
            else if (group == 64) total = dot_unpacked(block.codes, x, factors, groups, 64, 64, bits);
            else total = dot_unpacked(block.codes, x, factors, groups, group, 32, bits);
            ((float *)task->out)[task->tokens[term] * rows + first + i] += sum_of(total - zeros * 0.5f);
        }
    }
}

INLINE void write_block(const Task *task, Rows block, int64_t first, int64_t count, int bits) {
    const int64_t columns = task->matrix->columns, eighth = eighths(columns), group = task->matrix->group;
    const int direct = task->type == PACKED_FLOAT32 && columns == task->width;
    for (int64_t i = 0; i < count; i++) {
        void *out = (char *)task->out + (first + i - task->first) * columns * size_of(task->type);
        float *values = direct ? out : block.spare;
        unpack_row((const uint8_t *)task->matrix->codes.data + (first + i) * eighth * bits, eighth, bits, block.codes);
        for (int64_t g = 0; g < task->groups; g++) {
            float scale = block.scales[i * task->groups + g], zero = (block.zeros[i * task->padded + g] + lowest_zero(bits)) / 2;
            for (int64_t j = g * group; j < (g + 1) * group; j += LANES) {
                Floats own = (widen(block.codes + j) - zero) * scale;
                memcpy(values + j, &own, sizeof own);
            }
        }
        if (!direct) write_floats(values, task->type, columns, out);
    }
}

/* Goes through the rows from `begin` to `end`, and multiplies them if there are inputs, or else writes them out. */
INLINE void for_rows(Task *task, int64_t begin, int64_t end, int bits) {
    const Matrix *m = task->matrix;
    int64_t groups = task->groups, tile = BLOCK * task->padded, room = whole(task->width + 32, 64);
    uint8_t *memory = scratch(task, room + tile + sizeof(float) * (room + tile + 2 * LANES));
    if (!memory) return;
    Rows block = {.codes = memory, .zeros = memory + room, .spare = (float *)(memory + room + tile)};
    block.scales = block.spare + room;
    memset(block.codes, 0, room);
    for (int64_t first = begin; first < end; first += BLOCK) {
        int64_t count = end - first < BLOCK ? end - first : BLOCK;
        const uint8_t *steps = (const uint8_t *)m->scales.data + first * groups;
        for (int64_t byte = 0; byte < BLOCK * groups; byte += 64) FETCH((uintptr_t)steps + BLOCK * groups + byte);
        if (task->terms) decode_scales(steps, count * groups, m->grid.data, 0, block.scales);
        else decode_scales(steps, count * groups, m->grid.data, 1, block.scales);
        memset(block.scales + count * groups, 0, LANES * sizeof(float));
        decode_zeros(m, first, groups, task->padded, bits, block.zeros);
        if (task->terms) multiply_block(task, block, first, count, bits);
        else write_block(task, block, first, count, bits);
    }
    free_scratch(memory);
}

/* Each width gets code in which it is a constant. */
#define WIDTH(bits) \
    static void rows_of_##bits(Task *task, int64_t begin, int64_t end) { for_rows(task, begin, end, bits); }
WIDTH(2) WIDTH(3) WIDTH(4) WIDTH(5) WIDTH(6) WIDTH(7) WIDTH(8)

static void on_rows(Task *task, int64_t begin, int64_t end) {
    static void (*const widths[])(Task *, int64_t, int64_t) = {rows_of_2, rows_of_3, rows_of_4, rows_of_5,
                                                               rows_of_6, rows_of_7, rows_of_8};
    widths[task->matrix->bits - 2](task, begin, end);
}

static void multiply_blocks(int64_t begin, int64_t end, void *context) {
    int64_t rows = ((Task *)context)->matrix->rows;
    on_rows(context, begin * BLOCK, end * BLOCK < rows ? end * BLOCK : rows);
}

static void unpack_rows(int64_t begin, int64_t end, void *context) {
    on_rows(context, ((Task *)context)->first + begin, ((Task *)context)->first + end);
}

static int32_t grid_multiply(const Matrix *m, const void *x, int64_t type, int64_t tokens, float *y) {
    Task task = task_for(m);
    int64_t most = MOST_TERMS * tokens, width = task.width, grids = most * task.padded;
    task.rounded = scratch(&task, most * (width + sizeof(int64_t)) + sizeof(float) * 2 * (grids + width));
    if (!task.rounded) return PACKED_NO_MEMORY;
    task.steps = (float *)(task.rounded + most * width), task.sums = task.steps + grids, task.out = y;
    float *factors = task.sums + grids, *own = factors + width;
    task.tokens = (int64_t *)(own + width);
    memset(task.steps, 0, sizeof(float) * 2 * (grids + width));
    column_factors(m, factors);
    for (int64_t token = 0; token < tokens; token++) {
        scale_columns(m, factors, (const char *)x + token * m->columns * size_of(type), type, own);
        float allowed = allowed_rest(own, m->columns) * (m->rotated ? m->group : 1);
        rotate_groups(m, own);
        for (int again = 0; again < MOST_TERMS; again++) {
            int64_t term = task.terms++, grid = term * task.padded;
            task.tokens[term] = token;
            round_groups(own, task.groups, m->group, task.rounded + term * width, task.steps + grid, task.sums + grid);
            if (!needs_a_term(own, m->columns, allowed)) break;
        }
        memset(own + m->columns, 0, sizeof(float) * (width - m->columns));
    }
    int32_t status = run(&task, whole(m->rows, BLOCK) / BLOCK, BLOCK * width * task.terms, multiply_blocks);
    free_scratch(task.rounded);
    return status;
}

static int32_t grid_unpack(const Matrix *m, int64_t first, int64_t count, void *out, int64_t type) {
    Task task = task_for(m);
    task.first = first, task.out = out, task.type = type;
    return run(&task, count, m->columns, unpack_rows);
}

static void grid_prepare(const Matrix *m, const float *factors, const void *x, int64_t type, float *out, float *spare) {
    scale_columns(m, factors, x, type, out);
    rotate_groups(m, out);
}

static int64_t grid_rows(const Matrix *m) { return m->rows; }
static int64_t grid_columns(const Matrix *m) { return m->columns; }
