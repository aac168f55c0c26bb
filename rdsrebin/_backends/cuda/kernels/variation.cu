// The step on total variation of array/variation.py, for images (z, x, y).
//
// A voxel looks after the corner that has its own indices, and the gap to the slice below. `flux` is (4, voxels): the
// extrapolated duals there along x, along y, of the chequerboard and along z, and 0 on the rim.

// M, which shrinks a gradient across the edge whose normal is (u, v).
INLINE void ease(float u, float v, float& along_x, float& along_y, float& chequer) {
    float across = u * along_x + v * along_y;
    along_x -= u * across, along_y -= v * across, chequer *= 1.f - u * u - v * v;
}

KERNEL variation_duals(Index voxels, float* flux, const float* image, const float* bound, const float* normal,
                       float* dual, const float* dual_step, const float* axial_bound, float* axial_dual,
                       int height, int width) {
    Index plane = (Index)height * width, corner_plane = (Index)(height + 1) * (width + 1);
    Index corners = voxels / plane * corner_plane;
    FOR_EACH(i, voxels) {
        Index z = i / plane, x = i % plane / width, y = i % width, at = z * corner_plane + x * (width + 1) + y;
        float along_x = 0.f, along_y = 0.f, chequer = 0.f, along_z = 0.f;
        if (x > 0 && y > 0) {
            float a = image[i - width - 1], b = image[i - width], c = image[i - 1], d = image[i];
            float u = normal[at], v = normal[corners + at], step = dual_step[at] / 2.f;
            float p = dual[at], q = dual[corners + at], r = dual[2 * corners + at];
            along_x = c + d - a - b, along_y = b + d - a - c, chequer = a + d - b - c;
            ease(u, v, along_x, along_y, chequer);
            along_x = p + step * along_x, along_y = q + step * along_y, chequer = r + step * chequer;
            float length = sqrtf(along_x * along_x + along_y * along_y + chequer * chequer);
            float gain = fminf(bound[at] / (length + 1e-30f), 1.f);
            along_x *= gain, along_y *= gain, chequer *= gain;
            dual[at] = along_x, dual[corners + at] = along_y, dual[2 * corners + at] = chequer;
            along_x -= p / 2.f, along_y -= q / 2.f, chequer -= r / 2.f;
            ease(u, v, along_x, along_y, chequer);
        }
        if (z > 0) {
            Index below = i - plane;
            float old = axial_dual[below], step = fminf(dual_step[at], dual_step[at - corner_plane]);
            axial_dual[below] = clip(old + step * (image[i] - image[below]), -axial_bound[below], axial_bound[below]);
            along_z = 2.f * axial_dual[below] - old;
        }
        flux[i] = along_x, flux[voxels + i] = along_y, flux[2 * voxels + i] = chequer, flux[3 * voxels + i] = along_z;
    }
}

KERNEL variation_image(Index voxels, float* image, float* gradient, const float* step, const float* change, float lead,
                       const float* flux, int height, int width) {
    Index plane = (Index)height * width;
    const float *along_x = flux, *along_y = flux + voxels, *chequer = flux + 2 * voxels, *along_z = flux + 3 * voxels;
    FOR_EACH(i, voxels) {
        bool more_x = i % plane / width < height - 1, more_y = i % width < width - 1;
        gradient[i] += change[i];
        float push = gradient[i] + lead * change[i] + along_x[i] + along_y[i] + chequer[i] + along_z[i];
        if (more_y) push += along_x[i + 1] - along_y[i + 1] - chequer[i + 1];
        if (more_x) push += along_y[i + width] - along_x[i + width] - chequer[i + width];
        if (more_x && more_y) push += chequer[i + width + 1] - along_x[i + width + 1] - along_y[i + width + 1];
        if (i + plane < voxels) push -= along_z[i + plane];
        image[i] = fmaxf(image[i] - step[i] * push, 0.f);
    }
}

// `ascend` of array/variation.py. `background` may be null.
KERNEL poisson_dual(Index items, float* projection, float* dual, const float* step, const float* counts,
                    const float* sensitivity, const float* background, float least) {
    FOR_EACH(i, items) {
        float mean = sensitivity[i] * (projection[i] + least) + (background ? background[i] : 0.f);
        float slack = sensitivity[i] - dual[i] - step[i] * mean;
        float moved = sensitivity[i] - (slack + sqrtf(slack * slack + 4.f * step[i] * sensitivity[i] * counts[i])) / 2.f;
        projection[i] = moved - dual[i], dual[i] = moved;
    }
}
