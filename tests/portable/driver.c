/* Runs the kernels where Python cannot call them. It reads cases from its input, and writes their results. */

#include <stdio.h>
#include <stdlib.h>

#include "packed.h"

static Buffer next(void) {
    int64_t bytes;
    if (fread(&bytes, sizeof bytes, 1, stdin) != 1) exit(0);
    void *data = malloc(bytes);
    if (fread(data, 1, bytes, stdin) != (size_t)bytes) exit(2);
    return (Buffer){data, bytes};
}

int main(void) {
    for (;;) {
        const int64_t *settings = next().data;
        Matrix m = {settings[0], settings[1], settings[2], settings[3], settings[4], settings[5], settings[6]};
        Buffer *buffers[] = {&m.codes, &m.scales, &m.grid, &m.zeros, &m.input_scales, &m.input_grid};
        for (int i = 0; i < 6; i++) *buffers[i] = next();
        Buffer x = next();
        int64_t rows = settings[7], columns = settings[8]; /* as it is unpacked */
        int64_t sizes[] = {x.bytes / m.columns * m.rows, x.bytes / m.columns * columns, 4 * rows * columns};
        void *out[] = {malloc(sizes[0]), malloc(sizes[1]), malloc(sizes[2])};
        if (packed_product(&m, 1, x.data, x.bytes, out[0], sizes[0], PACKED_FLOAT32) ||
            packed_prepare(&m, x.data, x.bytes, PACKED_FLOAT32, out[1], sizes[1], PACKED_FLOAT32) ||
            packed_unpack(&m, 0, out[2], sizes[2], PACKED_FLOAT32))
            return 1;
        for (int i = 0; i < 3; i++) fwrite(out[i], 1, sizes[i], stdout);
    }
}
