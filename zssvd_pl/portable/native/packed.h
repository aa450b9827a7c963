/* Products with the layouts `packed` and `trellis`, read as the file has them; docs/format.md describes the tensors.
 *
 * Every function checks the sizes that it is given before it reads anything, and returns one of these. */

#include <stdint.h>

enum { PACKED_OK, PACKED_BAD_SIZE, PACKED_NO_MEMORY };
enum { PACKED_FLOAT32, PACKED_BFLOAT16 };
enum { PACKED_GRID, PACKED_TRELLIS };

typedef struct {
    const void *data;
    int64_t bytes;
} Buffer;

/* In a trellis `bits` counts sixteenths, `zeros` is its `code`, and `scales` are the rows', which may be empty. */
typedef struct {
    int64_t rows, columns, bits, group, rotated, kind, row_group;
    Buffer codes, scales, grid, zeros, input_scales, input_grid; /* the last two may be empty */
} Matrix;

/* Calls `work` on parts of a range, on the caller's threads. This is the signature of torch_parallel_for. */
typedef void (*Work)(int64_t begin, int64_t end, void *context);
typedef int32_t (*ParallelFor)(int64_t begin, int64_t end, int64_t grain, Work work, void *context);

/* NULL, which is the default, is one thread. */
void packed_use_threads(ParallelFor parallel_for);

/* y = x W' for a few tokens, where W is one matrix or the product of `count` that are applied in turn.
 * The inputs are rounded to 8 bits in each group, or for a trellis to 12. Where that misses more than 1.5% of them,
 * outliers aside, what it has missed is rounded and multiplied as well. */
int32_t packed_product(const Matrix *matrices, int64_t count, const void *x, int64_t x_bytes, void *y, int64_t y_bytes,
                       int64_t type);

/* For many tokens, a plain product of these two: the inputs with the column scales and the rotation applied, */
int32_t packed_prepare(const Matrix *matrix, const void *x, int64_t x_bytes, int64_t x_type, void *out,
                       int64_t out_bytes, int64_t type);

/* and as many rows from `first` on as fill `out`, without them. */
int32_t packed_unpack(const Matrix *matrix, int64_t first, void *out, int64_t out_bytes, int64_t type);

/* A trellis has both in its padded shape, with the first columns of all tiles first, and in units of 2^-15. This then
 * rotates and scales the product. */
int32_t packed_finish(const Matrix *matrix, const void *y, int64_t y_bytes, int64_t y_type, void *out, int64_t out_bytes,
                      int64_t type);

/* Viterbi's search. `buffers` are the targets [tiles, length], the levels, the overlaps [tiles] or nothing, and for the
 * result the states [tiles, length], all of 32 bits. */
int32_t packed_search(const Buffer buffers[4], int64_t length, int64_t sixteenths);

/* The levels of one of llama.cpp's types. With a `vector` of 1 they are the whole numbers from `low` to `high`, or else
 * `table` has the nearest one for each half step from -128 on. With 4 or 8, `table` is a codebook of magnitudes, as
 * [entries / 8, vector, 8]. */
typedef struct {
    int64_t low, high, vector, even_signs;
    Buffer table;
} Levels;

/* The weighted squared distance of each run from its nearest levels, in each trial. `buffers` are the targets and the
 * weights [runs, size], then the factors on the targets, what is added to them, and the result, all [trials, runs].
 * A codebook takes no negative factor, and adds nothing. */
int32_t packed_misses(const Levels *levels, const Buffer buffers[5], int64_t size);

/* For a codebook. `buffers` are the targets and the weights, and for the results the levels and the int32 codes. */
int32_t packed_nearest(const Levels *levels, const Buffer buffers[4]);

/* A decoder block of Llama's kind, but for its attention and its cache. All numbers are of one type. */
typedef struct {
    const Matrix *matrices;
    int64_t count;
    Buffer bias; /* may be empty */
} Layer;

typedef struct {
    Layer q, k, v, o, gate, up, down;
    Buffer first_norm, second_norm, q_norm, k_norm; /* the last two may be empty */
    int64_t head, type;
    double epsilon;
} Decoder;

/* The norm, the projections and the rotary positions. `buffers` are x [sequences, length, width], cos and sin
 * [sequences or 1, length, head], and for the results q, k and v [sequences, heads, length, head]. */
int32_t packed_before_attention(const Decoder *decoder, const Buffer buffers[6], int64_t length);

/* All the rest. `buffers` are x, what the attention gave, and the block's output. */
int32_t packed_after_attention(const Decoder *decoder, const Buffer buffers[3]);
