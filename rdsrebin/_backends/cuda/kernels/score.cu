// The sums of array/spline_fit.py. Each lane adds up every `lanes`-th cell, so the order of the additions is fixed.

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
