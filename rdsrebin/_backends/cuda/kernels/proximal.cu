// The dual iteration of array/spline_fit.py. Fields of matrices are (components, knots).

// c = target - step H'q.
KERNEL primal_of_dual(Index knots, float* c, const float* target, const float* q, float step,
                      int ndim, const int* layout, const float* weights) {
    FOR_EACH(i, knots) {
        float pull = ndim == 2 ? Stencil<2>(i, knots, layout, weights).adjoint(q)
                               : Stencil<3>(i, knots, layout, weights).adjoint(q);
        c[i] = target[i] - step * pull;
    }
}

template <int D>
INLINE void ascend_at(const Stencil<D>& stencil, float* q, float* ahead, const float* coefficients, float step,
                      float momentum, float lam, float schatten) {
    const int COMPONENTS = Stencil<D>::COMPONENTS;
    float dual[COMPONENTS];
    stencil.hessian(coefficients, dual);
    for (int k = 0; k < COMPONENTS; ++k) dual[k] = ahead[k * stencil.knots + stencil.knot] + step * dual[k];
    project(dual, lam, schatten);
    for (int k = 0; k < COMPONENTS; ++k) {
        Index at = k * stencil.knots + stencil.knot;
        ahead[at] = dual[k] + momentum * (dual[k] - q[at]), q[at] = dual[k];
    }
}

// A projected gradient step from `ahead`, whose coefficients are c, and the extrapolation that follows it.
KERNEL ascend_dual(Index knots, float* q, float* ahead, const float* c, float step, float momentum, float lam,
                   float schatten, int ndim, const int* layout, const float* weights) {
    FOR_EACH(i, knots) {
        if (ndim == 2) ascend_at(Stencil<2>(i, knots, layout, weights), q, ahead, c, step, momentum, lam, schatten);
        else ascend_at(Stencil<3>(i, knots, layout, weights), q, ahead, c, step, momentum, lam, schatten);
    }
}
