/* The work between a block's products. At one token, torch would take about as long for it as the products do. */

INLINE int64_t rows_of(const Layer *layer) { return layer->matrices[layer->count - 1].rows; }

static int maps(const Layer *layer, int64_t columns, int64_t type) {
    return is_chain(layer->matrices, layer->count) && layer->matrices->columns == columns &&
           holds_or_lacks(layer->bias, rows_of(layer) * size_of(type));
}

/* How many tokens `x` holds; -1 if anything does not fit. */
static int64_t tokens_for(const Decoder *d, Buffer x) {
    int64_t type = d->type, width = d->first_norm.bytes / size_of(type), head = d->head;
    int fits = maps(&d->q, width, type) && maps(&d->k, width, type) && maps(&d->v, width, type) &&
               maps(&d->o, rows_of(&d->q), type) && rows_of(&d->o) == width && maps(&d->gate, width, type) &&
               maps(&d->up, width, type) && rows_of(&d->up) == rows_of(&d->gate) &&
               maps(&d->down, rows_of(&d->up), type) && rows_of(&d->down) == width && head > 0 && head % 2 == 0 &&
               rows_of(&d->q) % head == 0 && rows_of(&d->k) % head == 0 && rows_of(&d->v) % head == 0 &&
               holds(d->first_norm, width * size_of(type)) && holds(d->second_norm, width * size_of(type)) &&
               holds_or_lacks(d->q_norm, head * size_of(type)) && holds_or_lacks(d->k_norm, head * size_of(type));
    int64_t tokens = fits ? runs_in(x.data, x.bytes, width, type) : -1;
    return tokens > 0 && tokens <= LONGEST ? tokens : -1;
}

INLINE float number_at(Buffer buffer, int64_t type, int64_t index) {
    return type == PACKED_FLOAT32 ? ((const float *)buffer.data)[index] : from_bfloat16(((const uint16_t *)buffer.data)[index]);
}

static void normalise(const Decoder *d, Buffer weights, int64_t runs, const float *x, float *out) {
    const int64_t type = d->type, length = weights.bytes / size_of(type);
    for (int64_t run = 0; run < runs; run++, x += length, out += length) {
        Floats squares = {0};
        int64_t j = 0;
        for (; j + LANES <= length; j += LANES) squares += floats_at(x + j) * floats_at(x + j);
        for (; j < length; j++) squares[0] += x[j] * x[j];
        float unit = 1 / __builtin_sqrtf(sum_of(squares) / length + (float)d->epsilon);
        for (j = 0; j < length; j++) out[j] = x[j] * unit * number_at(weights, type, j);
    }
}

/* Adds a layer's output to `y`. */
static int32_t apply(const Decoder *d, const Layer *layer, const void *x, int64_t type, int64_t tokens, float *y) {
    for (int64_t token = 0, rows = rows_of(layer); layer->bias.bytes && token < tokens; token++)
        for (int64_t j = 0; j < rows; j++) y[token * rows + j] += number_at(layer->bias, d->type, j);
    return multiply_chain(layer->matrices, layer->count, x, type, tokens, y);
}

int32_t packed_before_attention(const Decoder *d, const Buffer buffers[6], int64_t length) {
    const Layer *layers[] = {&d->q, &d->k, &d->v};
    const int64_t tokens = tokens_for(d, buffers[0]), type = d->type, head = d->head, half = head / 2;
    if (tokens < 0 || length < 1 || tokens % length) return PACKED_BAD_SIZE;
    int64_t width = rows_of(&d->o), places = runs_in(buffers[1].data, buffers[1].bytes, head, type), most = 0;
    if ((places != length && places != tokens) || !holds(buffers[2], buffers[1].bytes)) return PACKED_BAD_SIZE;
    for (int i = 0; i < 3; i++) {
        if (!holds(buffers[3 + i], tokens * rows_of(layers[i]) * size_of(type))) return PACKED_BAD_SIZE;
        most = rows_of(layers[i]) > most ? rows_of(layers[i]) : most;
    }
    float *x = malloc(sizeof *x * (tokens * (width + most) + 2 * places * head));
    if (!x) return PACKED_NO_MEMORY;
    float *y = x + tokens * width, *cosines = y + tokens * most, *sines = cosines + places * head;
    read_floats(buffers[0].data, type, tokens * width, x);
    read_floats(buffers[1].data, type, places * head, cosines);
    read_floats(buffers[2].data, type, places * head, sines);
    normalise(d, d->first_norm, tokens, x, x);
    int32_t status = PACKED_OK;
    for (int i = 0; i < 3 && !status; i++) {
        int64_t heads = rows_of(layers[i]) / head;
        Buffer norm = i == 0 ? d->q_norm : i == 1 ? d->k_norm : (Buffer){0};
        status = apply(d, layers[i], x, PACKED_FLOAT32, tokens, memset(y, 0, sizeof *y * tokens * heads * head));
        if (norm.bytes) normalise(d, norm, tokens * heads, y, y);
        for (int64_t run = 0; run < tokens * heads; run++) {
            int64_t token = run / heads, place = (token / length * heads + run % heads) * length + token % length;
            float *restrict a = y + run * head, *restrict b = a + half;
            const float *c = cosines + token % places * head, *s = sines + token % places * head;
            for (int64_t j = 0; i < 2 && j < half; j++) {
                float turned = a[j] * c[j] - b[j] * s[j];
                b[j] = b[j] * c[half + j] + a[j] * s[half + j];
                a[j] = turned;
            }
            write_floats(y + run * head, type, head, (char *)buffers[3 + i].data + place * head * size_of(type));
        }
    }
    free(x);
    return status;
}

int32_t packed_after_attention(const Decoder *d, const Buffer buffers[3]) {
    const int64_t tokens = tokens_for(d, buffers[0]), type = d->type;
    if (tokens < 0 || !holds(buffers[1], tokens * rows_of(&d->q) * size_of(type)) || !holds(buffers[2], buffers[0].bytes))
        return PACKED_BAD_SIZE;
    int64_t stream = tokens * rows_of(&d->o), inner = whole(tokens * rows_of(&d->up), LANES);
    float *x = calloc(2 * (stream + inner), sizeof *x);
    if (!x) return PACKED_NO_MEMORY;
    float *normed = x + stream, *gate = normed + stream, *up = gate + inner;
    read_floats(buffers[0].data, type, stream, x);
    int32_t status = apply(d, &d->o, buffers[1].data, type, tokens, x);
    normalise(d, d->second_norm, tokens, x, normed);
    if (!status) status = apply(d, &d->gate, normed, PACKED_FLOAT32, tokens, gate);
    if (!status) status = apply(d, &d->up, normed, PACKED_FLOAT32, tokens, up);
    for (int64_t j = 0; j < inner; j += LANES) { /* SiLU */
        Floats own = floats_at(gate + j), power = own * -1.442695041f;
        for (int lane = 0; lane < LANES; lane++) power[lane] = power[lane] > 99 ? 99 : power[lane] < -99 ? -99 : power[lane];
        own = own / (1 + two_to_the(power, 1, 0)) * floats_at(up + j);
        memcpy(up + j, &own, sizeof own);
    }
    if (!status) status = apply(d, &d->down, up, PACKED_FLOAT32, tokens, x);
    write_floats(x, type, stream, (void *)buffers[2].data);
    free(x);
    return status;
}
