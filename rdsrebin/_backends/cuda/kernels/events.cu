// From events to counts in one pass. See array/events.py.

#define PI 3.141592653589793

// In the order of `REASONS`.
enum Outcome { NOT_FINITE, COINCIDENT, BAD_WEIGHT, BEYOND_RADIUS, BEYOND_Z, TOO_OBLIQUE, DEAD, PROMPT, DELAYED, OUTCOMES };

// A line as (z, theta, s), each from 0 to 1 over the mesh.
typedef double Line[3];

INLINE int whole_part(double position, int last) { return (int)fmin(fmax(position, 0.), (double)last); }

#define CENTRED 2

// What `live` says of a line's bin. The bits of `corner` say along which axes `margin` is added, not subtracted.
INLINE int map_bin(const Line& line, const unsigned char* live, int slices, int angles, int bins, double margin,
                   int corner, int& row, int& column) {
    int plane = whole_part(line[0] * slices + (corner & 1 ? margin : -margin), slices - 1);
    row = whole_part(line[1] * angles + 0.5 + (corner & 2 ? margin : -margin), angles);
    column = whole_part(line[2] * bins + (corner & 4 ? margin : -margin), bins - 1);
    if (row == angles) row = 0, column = bins - 1 - column;
    return live[((Index)plane * angles + row) * bins + column];
}

INLINE bool near_live_bin(const Line& line, const unsigned char* live, int slices, int angles, int bins, double margin) {
    int row, column;
    for (int corner = 0; corner < 8; ++corner)
        if (map_bin(line, live, slices, angles, bins, margin, corner, row, column)) return true;
    return false;
}

// `folds_of` in array/gridding.py.
INLINE int fold_of(unsigned place, unsigned folds) {
    unsigned mixed = place * 0x9E3779B1u;
    mixed = (mixed ^ mixed >> 15) * 0x85EBCA6Bu;
    mixed = (mixed ^ mixed >> 15) * 0xC2B2AE35u;
    return (mixed >> 16) * folds >> 16;
}

// A column that the events lack is null, as `live` and `sums` may be. Without `x2`, `x1` and `y1` hold theta and s.
// `tally` is (2, outcomes, lanes): threads spread over the lanes, lest they all queue at one address.
// `shape` and `origin` give, for each axis, the nodes with their ghosts and where the unit interval begins among them.
KERNEL count_events(Index events, const float* x1, const float* y1, const float* x2, const float* y2, const float* z1,
                    const float* z2, const float* weights, const bool* delayed, const short* rings,
                    double radius, double z_low, double z_high, int bounded_z, int most_rings,
                    const unsigned char* live, int live_slices, int live_angles, int live_bins, double margin,
                    double* tally, int lanes, double* sums, int layers, int ndim, const int* shape, const float* origin,
                    unsigned first, int folds, int nearest) {
    FOR_EACH(i, events) {
        double theta, s, z = z1 ? ((double)z1[i] + z2[i]) / 2 : 0.;
        bool finite = isfinite(x1[i]) && isfinite(y1[i]) && isfinite(z), coincident = false;
        if (x2) {
            // Of the line's two normals, take the one that points up.
            double cosine = (double)y2[i] - y1[i], sine = (double)x1[i] - x2[i], length = hypot(cosine, sine);
            if (sine < 0 || (sine == 0 && cosine < 0)) cosine = -cosine, sine = -sine;
            theta = atan2(fabs(sine), cosine), s = (x1[i] * cosine + y1[i] * sine) / length;
            finite = finite && isfinite(length), coincident = length == 0;
        } else {
            double turns = floor(x1[i] / PI);
            theta = x1[i] - turns * PI, s = fmod(turns, 2.) == 0 ? y1[i] : -y1[i];
        }
        Line line = {(z - z_low) / (z_high - z_low), theta / PI, (s / radius + 1) / 2};
        float weight = weights ? weights[i] : 1.f;

        Outcome outcome = !finite ? NOT_FINITE
            : coincident ? COINCIDENT
            : !(isfinite(weight) && weight >= 0.f) ? BAD_WEIGHT
            : fabs(s) > radius ? BEYOND_RADIUS
            : z1 && bounded_z && (z < z_low || z > z_high) ? BEYOND_Z
            : rings && rings[i] > most_rings ? TOO_OBLIQUE
            : live && !near_live_bin(line, live, live_slices, live_angles, live_bins, margin) ? DEAD
            : delayed && delayed[i] ? DELAYED
            : PROMPT;
        double* own = tally + outcome * lanes + i % lanes;
        atomicAdd(own, 1.);
        if (outcome < PROMPT) continue;
        atomicAdd(own + OUTCOMES * lanes, (double)weight);

        int layer = outcome == DELAYED ? folds : fold_of(first + (unsigned)i, folds);
        if (layer >= layers) continue;
        int row, column;
        if (live && map_bin(line, live, live_slices, live_angles, live_bins, 0., 0, row, column) == CENTRED)
            line[1] = (double)row / live_angles, line[2] = (column + 0.5) / live_bins;
        float position[3];
        for (int axis = 0; axis < ndim; ++axis)
            position[axis] = (float)(line[3 - ndim + axis] * (shape[axis] - 2) + origin[axis]);
        deposit_point(sums, ndim, shape, position, 1, layer, weight, nearest);
    }
}
