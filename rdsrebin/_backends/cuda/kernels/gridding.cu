// The operations of array/gridding.py.

// One `Taps` along the middle axis of a field (before, inputs, after).
// An index raised by `inputs` reads with the field's last axis, of length `last`, reversed.
KERNEL axis_map(Index items, float* out, const float* field, const int* index, const float* weight, int taps,
                int inputs, int outputs, Index after, int last) {
    FOR_EACH(i, items) {
        Index place = i % after, row = i / after % outputs, reversed = place + last - 1 - 2 * (place % last);
        const float* source = field + i / after / outputs * inputs * after;
        float total = 0.f;
        for (Index tap = row * taps; tap < (row + 1) * taps; ++tap) {
            int from = index[tap];
            total += weight[tap] * source[from < inputs ? from * after + place : (from - inputs) * after + reversed];
        }
        out[i] = total;
    }
}

KERNEL deposit_points(Index points, double* sums, int ndim, const int* shape, const float* positions, const int* layer,
                      const float* weight, int nearest) {
    FOR_EACH(i, points) deposit_point(sums, ndim, shape, positions + i, points, layer[i], weight[i], nearest);
}
