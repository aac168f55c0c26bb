// See array/schatten.py. A symmetric matrix is its upper triangle, row by row. `schatten` is 1, 2 or infinity.

#define TINY 1e-18f

INLINE float slope(float rise, float run) { return clip((rise + TINY) / fmaxf(run, TINY), 0.f, 1.f); }

// Projects up to three eigenvalues on the ball of the largest magnitude (p = 1), or of their sum (p = infinity).
INLINE void shrink(float& a, float& b, float& c, float radius, float schatten) {
    float largest = fmaxf(fmaxf(fabsf(a), fabsf(b)), fabsf(c)), least = fminf(fminf(fabsf(a), fabsf(b)), fabsf(c));
    float excess = fabsf(a) + fabsf(b) + fabsf(c) - radius;
    float level = fmaxf(fmaxf(0.f, largest - radius), fmaxf((excess - least) / 2.f, excess / 3.f));
    a = schatten == 1.f ? clip(a, -radius, radius) : a - clip(a, -level, level);
    b = schatten == 1.f ? clip(b, -radius, radius) : b - clip(b, -level, level);
    c = schatten == 1.f ? clip(c, -radius, radius) : c - clip(c, -level, level);
}

INLINE void shrink_eigenvalues(float (&m)[3], float radius, float schatten) {
    float mean = (m[0] + m[2]) / 2.f, half = (m[0] - m[2]) / 2.f, spread = hypotf(half, m[1]);
    float low = mean - spread, high = mean + spread, none = 0.f;
    shrink(low, high, none, radius, schatten);
    float gain = slope(high - low, 2.f * spread);
    mean = (high + low) / 2.f;
    m[0] = mean + gain * half, m[1] *= gain, m[2] = mean - gain * half;
}

// As Newton's interpolating polynomial of the matrix, through its eigenvalues.
INLINE void shrink_eigenvalues(float (&m)[6], float radius, float schatten) {
    float mean = (m[0] + m[3] + m[5]) / 3.f;
    float a = m[0] - mean, b = m[1], c = m[2], d = m[3] - mean, e = m[4], f = m[5] - mean;
    float size = sqrtf((a * a + d * d + f * f + 2.f * (b * b + c * c + e * e)) / 6.f) + TINY, unit = 1.f / size;
    a *= unit, b *= unit, c *= unit, d *= unit, e *= unit, f *= unit;
    float determinant = a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d);
    float angle = acosf(clip(determinant / 2.f, -1.f, 1.f)) / 3.f;
    float high = 2.f * cosf(angle), low = 2.f * cosf(angle + 2.0943951f), middle = -high - low;
    float new_low = mean + size * low, new_middle = mean + size * middle, new_high = mean + size * high;
    shrink(new_low, new_middle, new_high, radius, schatten);
    float first = size * slope(new_middle - new_low, size * (middle - low));
    float square = (size * slope(new_high - new_middle, size * (high - middle)) - first) / (high - low);
    float linear = first + square * high, constant = new_low - first * low + square * low * middle;
    m[0] = constant + linear * a + square * (a * a + b * b + c * c);
    m[1] = linear * b + square * (a * b + b * d + c * e);
    m[2] = linear * c + square * (a * c + b * e + c * f);
    m[3] = constant + linear * d + square * (b * b + d * d + e * e);
    m[4] = linear * e + square * (b * c + d * e + e * f);
    m[5] = constant + linear * f + square * (c * c + e * e + f * f);
}

INLINE float squared_norm(const float (&m)[3]) { return m[0] * m[0] + m[2] * m[2] + 2.f * m[1] * m[1]; }

INLINE float squared_norm(const float (&m)[6]) {
    return m[0] * m[0] + m[3] * m[3] + m[5] * m[5] + 2.f * (m[1] * m[1] + m[2] * m[2] + m[4] * m[4]);
}

// Projects a matrix on the ball that is dual to the Schatten norm.
template <int COMPONENTS>
INLINE void project(float (&m)[COMPONENTS], float radius, float schatten) {
    if (schatten != 2.f) return shrink_eigenvalues(m, radius, schatten);
    float gain = radius / fmaxf(sqrtf(squared_norm(m)), radius);
    for (int k = 0; k < COMPONENTS; ++k) m[k] *= gain;
}
