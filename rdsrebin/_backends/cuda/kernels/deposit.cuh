// Shares one point between its nearest nodes. See array/gridding.py.

// `position` is in cells from the first ghost node, `stride` floats apart for the axes. `shape` counts the ghosts.
INLINE void deposit_point(double* sums, int ndim, const int* shape, const float* position, Index stride, Index layer,
                          float weight, bool nearest) {
    for (int corner = 0; corner < 1 << ndim; ++corner) {
        Index flat = layer;
        float share = weight;
        for (int axis = 0; axis < ndim; ++axis) {
            float along = position[axis * stride], cell = clip(floorf(along), 0.f, shape[axis] - 2.f);
            float fraction = clip(along - cell, 0.f, 1.f);
            if (nearest) fraction = floorf(fraction + 0.5f);
            int above = corner >> axis & 1;
            flat = flat * shape[axis] + (int)cell + above;
            share *= above ? fraction : 1.f - fraction;
        }
        if (share != 0.f) atomicAdd(sums + flat, (double)share);
    }
}
