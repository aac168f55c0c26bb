// The distance-driven projector of array/projection.py. Both directions gather, so neither needs atomic sums.
//
// `cosine` and `sine` are those of each view's angle, times the width of a pixel in bins. The first and the last
// `margin[i]` pixels of row or column i lie outside the inscribed disc.

// The integral from `low` to `high` of a line whose cell k, for `first` <= k < `stop`, runs from k to k + 1.
INLINE float integral(const float* cells, Index stride, int first, int stop, float low, float high) {
    low = fmaxf(low, (float)first), high = fminf(high, (float)stop);
    float total = 0.f;
    if (low < high)
        for (int k = (int)low; k < high; ++k) total += (fminf(high, k + 1.f) - fmaxf(low, (float)k)) * cells[k * stride];
    return total;
}

// Each item is a bin of a view of an image.
KERNEL project_forward(Index items, float* out, const float* images, const float* cosine, const float* sine,
                       const int* margin, int views, int bins, int size) {
    FOR_EACH(i, items) {
        int bin = (int)(i % bins), view = (int)(i / bins % views);
        const float* image = images + i / bins / views * size * size;
        bool along_x = fabsf(cosine[view]) >= fabsf(sine[view]);
        float per_bin = 1.f / (along_x ? cosine[view] : sine[view]), drift = along_x ? sine[view] : cosine[view];
        float half = fabsf(per_bin) / 2.f, total = 0.f;
        for (int line = 0; line < size; ++line) {
            float centre = (bin - (bins - 1) / 2.f - (line - (size - 1) / 2.f) * drift) * per_bin + size / 2.f;
            const float* pixels = image + (along_x ? line : (Index)line * size);
            total += integral(pixels, along_x ? size : 1, margin[line], size - margin[line], centre - half, centre + half);
        }
        out[i] = total;
    }
}

// Each item is a pixel of an image.
KERNEL project_back(Index items, float* out, const float* sinograms, const float* cosine, const float* sine,
                    const int* margin, int views, int bins, int size) {
    FOR_EACH(i, items) {
        int y = (int)(i % size), x = (int)(i / size % size);
        const float* sinogram = sinograms + i / size / size * views * bins;
        float total = 0.f;
        if (margin[x] <= y && y < size - margin[x])
            for (int view = 0; view < views; ++view) {
                float width = fmaxf(fabsf(cosine[view]), fabsf(sine[view]));
                float centre = (x - (size - 1) / 2.f) * cosine[view] + (y - (size - 1) / 2.f) * sine[view] + bins / 2.f;
                total += integral(sinogram + (Index)view * bins, 1, 0, bins, centre - width / 2.f, centre + width / 2.f) / width;
            }
        out[i] = total;
    }
}
