/* The functions of packed.h. It is compiled once for each instruction set, and links against nothing but libc. */

#include "packed.h"

#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define FETCH(address) __builtin_prefetch((const void *)(address))

#include "dot.h"

#include "decode.h"
#include "inputs.h"

enum { LONGEST = 1 << 24, WEIGHTS_PER_THREAD = 1 << 16, AHEAD = 4096 };

static ParallelFor threads;

void packed_use_threads(ParallelFor parallel_for) { threads = parallel_for; }

/* What the threads share. A term is a token's rounded inputs, or the rounded rest of the term before it. */
typedef struct {
    const Matrix *matrix;
    int64_t groups, padded, width; /* the groups; the same in whole tiles; the columns in whole groups */
    int64_t terms, first, in_type, type;
    const void *in;
    void *out;
    int64_t *tokens;
    int8_t *rounded;
    float *steps, *sums, *factors;
    int32_t failed;
} Task;

static int32_t run(Task *task, int64_t count, int64_t weights_each, Work work) {
    if (threads) threads(0, count, 1 + WEIGHTS_PER_THREAD / weights_each, work, task);
    else work(0, count, task);
    return task->failed ? PACKED_NO_MEMORY : PACKED_OK;
}

#ifdef _WIN32 /* it has no aligned_alloc, and its `free` cannot take aligned memory */
#include <malloc.h>
#define aligned_alloc(alignment, bytes) _aligned_malloc(bytes, alignment)
#define free_scratch _aligned_free
#else
#define free_scratch free
#endif

static void *scratch(Task *task, int64_t bytes) {
    void *memory = aligned_alloc(64, whole(bytes, 64));
    if (!memory) __atomic_store_n(&task->failed, 1, __ATOMIC_RELAXED);
    return memory;
}

static int holds(Buffer buffer, int64_t bytes) { return buffer.bytes == bytes && (buffer.data || !bytes); }
static int holds_or_lacks(Buffer buffer, int64_t bytes) { return !buffer.bytes || holds(buffer, bytes); }

/* How many runs of `length` numbers fill a buffer; -1 if they do not. */
static int64_t runs_in(const void *data, int64_t bytes, int64_t length, int64_t type) {
    if ((type != PACKED_FLOAT32 && type != PACKED_BFLOAT16) || bytes < 0 || (bytes && !data)) return -1;
    return bytes % (length * size_of(type)) ? -1 : bytes / (length * size_of(type));
}

#include "grid.h"
#include "trellis.h"

/* What is done to each token on one side of a plain product, with `factors` that are the same for all. */
typedef struct {
    void (*factors)(const Matrix *, float *);
    void (*apply)(const Matrix *, const float *factors, const void *in, int64_t type, float *out, float *spare);
} Side;

/* `multiply` adds the product to its last argument. `rows` and `columns` are those that `unpack` gives. */
static const struct {
    int (*is_sound)(const Matrix *);
    int32_t (*multiply)(const Matrix *, const void *x, int64_t type, int64_t tokens, float *y);
    int32_t (*unpack)(const Matrix *, int64_t first, int64_t count, void *out, int64_t type);
    int64_t (*rows)(const Matrix *), (*columns)(const Matrix *);
    Side before, after;
} KINDS[] = {
    {grid_is_sound, grid_multiply, grid_unpack, grid_rows, grid_columns, {column_factors, grid_prepare}},
    {trellis_is_sound, trellis_multiply, trellis_unpack, coded_rows, coded_columns, {input_factors, trellis_prepare},
     {output_factors, trellis_finish}},
};

static int is_sound(const Matrix *m) {
    if (m->rows < 1 || m->rows > LONGEST || m->columns < 1 || m->columns > LONGEST) return 0;
    return (m->kind == PACKED_GRID || m->kind == PACKED_TRELLIS) && KINDS[m->kind].is_sound(m);
}

static int32_t multiply(const Matrix *m, const void *x, int64_t type, int64_t tokens, float *y) {
    return KINDS[m->kind].multiply(m, x, type, tokens, y);
}

static int is_chain(const Matrix *matrices, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        if (!is_sound(matrices + i) || (i && matrices[i].columns != matrices[i - 1].rows)) return 0;
    return count > 0;
}

/* Adds the product with one matrix after the other to `y`. */
static int32_t multiply_chain(const Matrix *matrices, int64_t count, const void *x, int64_t type, int64_t tokens, float *y) {
    if (count == 1) return multiply(matrices, x, type, tokens, y);
    float *inner = calloc(tokens * matrices->rows, sizeof *inner);
    int32_t status = inner ? multiply(matrices, x, type, tokens, inner) : PACKED_NO_MEMORY;
    if (!status) status = multiply_chain(matrices + 1, count - 1, inner, PACKED_FLOAT32, tokens, y);
    free(inner);
    return status;
}

int32_t packed_product(const Matrix *matrices, int64_t count, const void *x, int64_t x_bytes, void *y, int64_t y_bytes,
                       int64_t type) {
    int64_t tokens = is_chain(matrices, count) ? runs_in(x, x_bytes, matrices->columns, type) : -1;
    if (tokens < 0 || tokens > LONGEST || tokens != runs_in(y, y_bytes, matrices[count - 1].rows, type)) return PACKED_BAD_SIZE;
    if (!tokens) return PACKED_OK;
    float *sums = calloc(tokens * matrices[count - 1].rows, sizeof *sums);
    int32_t status = sums ? multiply_chain(matrices, count, x, type, tokens, sums) : PACKED_NO_MEMORY;
    if (!status) write_floats(sums, type, tokens * matrices[count - 1].rows, y);
    free(sums);
    return status;
}

typedef struct {
    Task task;
    Side side;
    int64_t from, to; /* a token's numbers */
} Mapping;

static void map_tokens(int64_t begin, int64_t end, void *context) {
    Mapping *map = context;
    Task *task = &map->task;
    float *own = scratch(task, 2 * task->width * sizeof *own);
    for (int64_t token = begin; own && token < end; token++) {
        const void *x = (const char *)task->in + token * map->from * size_of(task->in_type);
        map->side.apply(task->matrix, task->factors, x, task->in_type, own, own + task->width);
        write_floats(own, task->type, map->to, (char *)task->out + token * map->to * size_of(task->type));
    }
    free_scratch(own);
}

static int32_t map_all(Mapping map, const Matrix *m, Buffer in, int64_t in_type, void *out, int64_t out_bytes, int64_t type) {
    int64_t tokens = runs_in(in.data, in.bytes, map.from, in_type), width = whole(map.from > map.to ? map.from : map.to, 64);
    if (!map.side.apply || tokens < 0 || tokens != runs_in(out, out_bytes, map.to, type)) return PACKED_BAD_SIZE;
    map.task = (Task){.matrix = m, .width = width, .in = in.data, .in_type = in_type, .out = out, .type = type};
    if (!(map.task.factors = scratch(&map.task, width * sizeof(float)))) return PACKED_NO_MEMORY;
    map.side.factors(m, map.task.factors);
    int32_t status = run(&map.task, tokens, 8 * width, map_tokens);
    free_scratch(map.task.factors);
    return status;
}

int32_t packed_prepare(const Matrix *m, const void *x, int64_t x_bytes, int64_t x_type, void *out, int64_t out_bytes,
                       int64_t type) {
    if (!is_sound(m)) return PACKED_BAD_SIZE;
    Mapping map = {.side = KINDS[m->kind].before, .from = m->columns, .to = KINDS[m->kind].columns(m)};
    return map_all(map, m, (Buffer){x, x_bytes}, x_type, out, out_bytes, type);
}

int32_t packed_finish(const Matrix *m, const void *y, int64_t y_bytes, int64_t y_type, void *out, int64_t out_bytes,
                      int64_t type) {
    if (!is_sound(m)) return PACKED_BAD_SIZE;
    Mapping map = {.side = KINDS[m->kind].after, .from = KINDS[m->kind].rows(m), .to = m->rows};
    return map_all(map, m, (Buffer){y, y_bytes}, y_type, out, out_bytes, type);
}

int32_t packed_unpack(const Matrix *m, int64_t first, void *out, int64_t out_bytes, int64_t type) {
    int64_t count = is_sound(m) ? runs_in(out, out_bytes, KINDS[m->kind].columns(m), type) : -1;
    if (count < 0 || first < 0 || first > KINDS[m->kind].rows(m) - count) return PACKED_BAD_SIZE;
    return KINDS[m->kind].unpack(m, first, count, out, type);
}

#include "decoder.h"
#include "viterbi.h"

#include "blocks.h"
