// The per-cell steps of array/spline_fit.py. Fields of matrices are (components, knots).

// right = rho z - p + H'm, with z and p already carried to the knots.
KERNEL right_side(Index knots, float* right, const float* z, const float* p, const float* m, float rho,
                  int ndim, const int* layout, const float* weights) {
    FOR_EACH(i, knots) {
        float pull = ndim == 2 ? Stencil<2>(i, knots, layout, weights).adjoint(m)
                               : Stencil<3>(i, knots, layout, weights).adjoint(m);
        right[i] = rho * z[i] - p[i] + pull;
    }
}

// The proximal step of the likelihood, and its multiplier. `background` may be null.
KERNEL data_step(Index nodes, float* z, float* p, const float* spline, const float* counts, const float* weight,
                 const float* background, float rho, float relaxation) {
    FOR_EACH(i, nodes) {
        float mean = weight[i] * bounded_exp(z[i]);
        float trues = background ? counts[i] * (mean / (mean + background[i] + 1e-30f)) : counts[i];
        float pull = rho * relaxation * (spline[i] - z[i]) + p[i], lack = trues - mean + pull;
        float by_exp = logf(mean + fabsf(lack) + 1e-30f) - logf(mean + 1e-30f);
        float step = fminf(lack / (mean + rho), fmaxf(by_exp, 1.f));
        z[i] += step, p[i] = pull - rho * step;
    }
}

template <int D>
INLINE void penalty_step_at(const Stencil<D>& stencil, float* q, float* m, const float* coefficients, float rho,
                            float relaxation, float lam, float schatten) {
    const int COMPONENTS = Stencil<D>::COMPONENTS;
    float shifted[COMPONENTS], dual[COMPONENTS];
    stencil.hessian(coefficients, shifted);
    for (int k = 0; k < COMPONENTS; ++k) {
        Index at = k * stencil.knots + stencil.knot;
        dual[k] = shifted[k] = relaxation * rho * shifted[k] + (1.f - relaxation) * (m[at] + q[at]) + q[at];
    }
    project(dual, lam, schatten);
    for (int k = 0; k < COMPONENTS; ++k) {
        Index at = k * stencil.knots + stencil.knot;
        q[at] = dual[k], m[at] = shifted[k] - 2.f * dual[k];
    }
}

// The Hessian, the proximal step of its norm, and its multiplier.
KERNEL penalty_step(Index knots, float* q, float* m, const float* c, float rho, float relaxation, float lam,
                    float schatten, int ndim, const int* layout, const float* weights) {
    FOR_EACH(i, knots) {
        if (ndim == 2) penalty_step_at(Stencil<2>(i, knots, layout, weights), q, m, c, rho, relaxation, lam, schatten);
        else penalty_step_at(Stencil<3>(i, knots, layout, weights), q, m, c, rho, relaxation, lam, schatten);
    }
}
