// The Hessian of array/spline_fit.py at one knot, from the 3 x 3 (x 3) knots around it.
//
// Beyond an edge the field is continued by the axis's boundary rule. The adjoint reads matrices there, whose mixed
// components change sign with each axis that is seen mirrored.

enum Boundary { CONSTANT, PERIODIC, FLIP };

template <int D>
struct Stencil {
    static const int COMPONENTS = D * (D + 1) / 2, NEIGHBOURS = D == 2 ? 9 : 27;

    Index knot, knots;
    const float* weights;
    int size[D], boundary[D], at[D];

    // `layout` is (axes, 2): the size and the boundary of each. `weights` is (neighbours, components).
    INLINE Stencil(Index knot, Index knots, const int* layout, const float* weights)
        : knot(knot), knots(knots), weights(weights) {
        for (int axis = D - 1; axis >= 0; --axis) {
            size[axis] = layout[2 * axis], boundary[axis] = layout[2 * axis + 1];
            at[axis] = (int)(knot % size[axis]), knot /= size[axis];
        }
    }

    // The knot that stands for neighbour n, and for each axis whether it is seen mirrored.
    INLINE Index neighbour(int n, bool (&mirrored)[D]) const {
        Index flat = 0;
        bool turned = false;
        for (int axis = 0, stride = NEIGHBOURS / 3; axis < D; ++axis, stride /= 3) {
            int index = at[axis] + n / stride % 3 - 1, last = size[axis] - 1;
            bool beyond = index < 0 || index > last;
            if (beyond) index = boundary[axis] == CONSTANT ? at[axis] : last - at[axis];
            mirrored[axis] = (beyond && boundary[axis] == CONSTANT) != turned;
            flat = flat * size[axis] + (turned ? last - index : index);
            turned = beyond && boundary[axis] == FLIP;  // the next axis is the last
        }
        return flat;
    }

    INLINE void hessian(const float* coefficients, float (&matrix)[COMPONENTS]) const {
        bool mirrored[D];
        for (int k = 0; k < COMPONENTS; ++k) matrix[k] = 0.f;
#pragma unroll 1
        for (int n = 0; n < NEIGHBOURS; ++n) {
            // A derivative ignores a constant, and float32 loses less on differences.
            float rise = coefficients[neighbour(n, mirrored)] - coefficients[knot];
            for (int k = 0; k < COMPONENTS; ++k) matrix[k] += weights[n * COMPONENTS + k] * rise;
        }
    }

    INLINE float adjoint(const float* matrices) const {
        bool mirrored[D];
        float total = 0.f;
#pragma unroll 1
        for (int n = 0; n < NEIGHBOURS; ++n) {
            Index there = neighbour(n, mirrored);
            for (int i = 0, k = 0; i < D; ++i)
                for (int j = i; j < D; ++j, ++k) {
                    float share = weights[(NEIGHBOURS - 1 - n) * COMPONENTS + k];
                    if (i < j) share *= mirrored[i] == mirrored[j] ? 2.f : -2.f;
                    if (share != 0.f) total += share * matrices[k * knots + there];
                }
        }
        return total;
    }
};
