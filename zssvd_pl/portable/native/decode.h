/* From the file's bytes to plain arrays: a row's codes, and the scales and zero points of a block of rows. */

enum { BLOCK = 16 }; /* rows */

typedef uint8_t Sixteen __attribute__((vector_size(16)));

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Sixteen){__VA_ARGS__})
#endif

INLINE int64_t eighths(int64_t count) { return (count + 7) / 8; }
INLINE int64_t whole(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }

INLINE float lowest_zero(int bits) { return (1 << bits) / 2 - 1; } /* in halves, as zero points are stored */

/* Entry `index` of a packed run, whose plane of w bits has w * eighth bytes. */
INLINE uint8_t code_at(const uint8_t *packed, int64_t eighth, int64_t index, int bits) {
    int code = 0, done = 0;
    for (int width = 8; width; width /= 2) {
        if (!(bits & width)) continue;
        int64_t bytes = eighth * width;
        code |= (packed[eighth * done + index % bytes] >> index / bytes * width & ((1 << width) - 1)) << done;
        done += width;
    }
    return (uint8_t)code;
}

/* A chunk of codes from column k * eighth + j on. That lies in byte k % w * eighth + j of the plane of w bits. */
INLINE void chunk_at(const uint8_t *packed, int64_t eighth, int k, int64_t j, int chunk, int bits, Words *codes) {
#pragma GCC unroll 4
    for (int v = 0; v * VECTOR < chunk; v++) {
        codes[v] = (Words){0};
#pragma GCC unroll 4
        for (int width = 8; width; width /= 2) {
            if (!(bits & width)) continue;
            int done = bits & -2 * width, shift = k / width * width - done;
            Words plane = load_bytes(packed + eighth * (done + k % width) + j + v * VECTOR, chunk);
            codes[v] |= (shift < 0 ? plane << -shift : plane >> shift) & 0x01010101u * (((1u << width) - 1) << done);
        }
    }
}

/* `codes` must have room for 32 more. */
INLINE void unpack_row(const uint8_t *packed, int64_t eighth, int bits, uint8_t *codes) {
    uint8_t copy[8 * 32 + 32];
    if (eighth < 32) { /* each chunk then reads and writes too much, and the next one writes over that */
        memset(copy + eighth * bits, 0, 32);
        packed = memcpy(copy, packed, eighth * bits);
    }
    for (int64_t next = 0; next < eighth; next += 32) {
        int64_t j = next && next + 32 > eighth ? eighth - 32 : next;
#pragma GCC unroll 8
        for (int k = 0; k < 8; k++) {
            Words own[MOST_VECTORS];
            chunk_at(packed, eighth, k, j, 32, bits, own);
            memcpy(codes + k * eighth + j, own, 32);
        }
    }
}

/* For powers within 126 of zero; to 4e-6, or if it is to be `exact` to the last digit. `one` is 1, or NaN to give that. */
INLINE Floats two_to_the(Floats power, float one, int exact) {
    const float whole_numbers = 0x1.8p23f; /* added to a float, it leaves the nearest whole number in the lowest bits */
    Floats rounded = power + whole_numbers, f = power - (rounded - whole_numbers);
    Floats rest = one + f * (0.69312420f + f * (0.24022349f + f * (0.05590642f + f * 0.00966637f)));
    if (exact) {
        rest = (Floats){0} + one;
#pragma GCC unroll 7
        for (int k = 7; k; k--) rest = one + rest * f * (0.69314718f / k);
    }
    return (Floats)(((Words)rounded + 127) << 23) * rest;
}

/* 2 to the power of (start + step * stride), for a `grid` of those two in units of 2^-20. It writes whole vectors. */
INLINE void decode_scales(const uint8_t *restrict steps, int64_t count, const void *grid, int exact, float *scales) {
    int64_t ends[2];
    memcpy(ends, grid, sizeof ends);
    float start = (float)ends[0] / (1 << 20), stride = (float)ends[1] / (1 << 20), end = start + 255 * stride;
    float one = start > -120 && start < 120 && end > -120 && end < 120 ? 1 : __builtin_nanf(""); /* or it is damaged */
    uint8_t last[LANES] = {0};
    memcpy(last, steps + count / LANES * LANES, count % LANES);
    for (int64_t i = 0; i < count; i += LANES) {
        Floats scale = two_to_the(widen(i + LANES <= count ? steps + i : last) * stride + start, one, exact);
        memcpy(scales + i, &scale, sizeof scale);
    }
}

INLINE void transpose(Sixteen rows[16]) {
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
        Sixteen mixed[16];
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++) {
            mixed[2 * i] = SHUFFLE(rows[i], rows[i + 8], 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * i + 1] = SHUFFLE(rows[i], rows[i + 8], 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        memcpy(rows, mixed, sizeof mixed);
    }
}

/* The zero points' codes of the rows from `first` on, as [BLOCK, padded]. The file has them group by group. */
INLINE void decode_zeros(const Matrix *m, int64_t first, int64_t groups, int64_t padded, int bits, uint8_t *zeros) {
    typedef uint64_t Longs __attribute__((vector_size(16)));
    int64_t eighth = eighths(m->rows), count = m->rows - first < BLOCK ? m->rows - first : BLOCK;
    int64_t places[4], shifts[4], planes = 0, adjacent = 1;
    for (int width = 8; width; width /= 2) {
        if (!(bits & width)) continue;
        int64_t bytes = eighth * width;
        adjacent &= first % bytes + BLOCK <= bytes;
        places[planes] = eighth * (bits & -2 * width) + first % bytes;
        shifts[planes++] = first / bytes * width;
    }
    for (int64_t start = 0; start < padded; start += 16) {
        Sixteen tile[16] = {{0}};
        for (int64_t g = start; g < start + 16 && g < groups; g++) {
            const uint8_t *packed = (const uint8_t *)m->zeros.data + g * eighth * bits;
            if (!adjacent) {
                for (int64_t row = 0; row < count; row++) tile[g - start][row] = code_at(packed, eighth, first + row, bits);
                continue;
            }
            Longs own = {0}, plane;
#pragma GCC unroll 4
            for (int width = 8, number = 0; width; width /= 2) {
                if (!(bits & width)) continue;
                memcpy(&plane, packed + places[number], sizeof plane);
                FETCH((uintptr_t)packed + places[number] + 64);
                own |= (plane >> shifts[number++] & 0x0101010101010101u * ((1u << width) - 1)) << (bits & -2 * width);
            }
            tile[g - start] = (Sixteen)own;
        }
        transpose(tile);
        for (int row = 0; row < BLOCK; row++) memcpy(zeros + row * padded + start, &tile[row], 16);
    }
}
