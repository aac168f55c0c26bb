// The slabs of array/oblique.py. Both directions gather, so neither needs atomic sums.
//
// `directions` holds the cosines of the views, then their sines. Pixels are at (u, v) from the image's centre.

INLINE bool in_disc(float u, float v, int size) { return u * u + v * v <= 0.25f * size * size; }

INLINE int slab_of(float along, int size, int slabs, float nudge) {
    return (int)clip((along / size + 0.5f) * slabs + nudge, 0.f, slabs - 1.f);
}

// The share of a box of this width, whose centre is `offset` from that of a bin, that lies in the bin.
INLINE float box_share(float offset, float width) {
    return clip((0.5f + 0.5f * width - fabsf(offset)) / width, 0.f, 1.f);
}

// Each item is a bin of a slice of a view, and fills all of its slabs. `out` starts at zero.
KERNEL slabs_forward(Index items, float* out, const float* image, int slices, const float* directions, int views,
                     int bins, int size, int slabs, float nudge) {
    FOR_EACH(i, items) {
        int bin = (int)(i % bins), z = (int)(i / bins % slices), view = (int)(i / bins / slices);
        float cosine = directions[view], sine = directions[views + view];
        float s = bin - (bins - 1) / 2.f, middle = (size - 1) / 2.f;
        bool along_x = fabsf(cosine) >= fabsf(sine);
        float fast = along_x ? cosine : sine, slow = along_x ? sine : cosine;
        for (int line = 0; line < size; ++line) {
            int first = (int)floorf((s - (line - middle) * slow) / fast + middle) - 1;
            for (int k = first < 0 ? 0 : first; k < first + 4 && k < size; ++k) {
                int x = along_x ? k : line, y = along_x ? line : k;
                float u = x - middle, v = y - middle, share = box_share(u * cosine + v * sine - s, fabsf(fast));
                if (share > 0.f && in_disc(u, v, size)) {
                    Index slab = (Index)view * slabs + slab_of(v * cosine - u * sine, size, slabs, nudge);
                    out[(slab * slices + z) * bins + bin] += share * image[((Index)z * size + x) * size + y];
                }
            }
        }
    }
}

// Each item is a voxel.
KERNEL slabs_back(Index items, float* image, const float* values, int slices, const float* directions, int views,
                  int bins, int size, int slabs, float nudge) {
    FOR_EACH(i, items) {
        int z = (int)(i / size / size);
        float u = i / size % size - (size - 1) / 2.f, v = i % size - (size - 1) / 2.f, total = 0.f;
        if (in_disc(u, v, size))
            for (int view = 0; view < views; ++view) {
                float cosine = directions[view], sine = directions[views + view];
                float centre = u * cosine + v * sine + (bins - 1) / 2.f, width = fmaxf(fabsf(cosine), fabsf(sine));
                Index slab = (Index)view * slabs + slab_of(v * cosine - u * sine, size, slabs, nudge);
                int first = (int)floorf(centre);
                for (int bin = first < 0 ? 0 : first; bin < first + 2 && bin < bins; ++bin)
                    total += box_share(centre - bin, width) * values[(slab * slices + z) * bins + bin];
            }
        image[i] = total;
    }
}
