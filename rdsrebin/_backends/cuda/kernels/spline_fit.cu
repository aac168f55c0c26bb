// The steps of array/spline_fit.py. Fields of matrices are (components, knots).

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

// Each lane adds up every `lanes`-th cell, so the order of the additions is fixed.
KERNEL squared_error(Index lanes, double* parts, Index cells, const float* spline, float shift, const float* quadratic,
                     const float* linear) {
    FOR_EACH(lane, lanes) {
        double total = 0.;
        for (Index i = lane; i < cells; i += lanes) {
            double f = bounded_exp(spline[i] + shift);
            total += f * (quadratic[i] * f - 2. * linear[i]);
        }
        parts[lane] = total;
    }
}

// `parts` is (2, lanes): the squares of the change, and of the present values.
KERNEL squared_change(Index lanes, double* parts, Index cells, const float* spline, const float* earlier,
                      const float* importance) {
    FOR_EACH(lane, lanes) {
        double change = 0., size = 0.;
        for (Index i = lane; i < cells; i += lanes) {
            double now = importance[i] * bounded_exp(spline[i]), then = importance[i] * bounded_exp(earlier[i]);
            change += (now - then) * (now - then), size += now * now;
        }
        parts[lane] = change, parts[lanes + lane] = size;
    }
}
