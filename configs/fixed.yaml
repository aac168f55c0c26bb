# A fit with nothing left to the automatic search, as for a series of scans that must be treated alike.
# A good way to find the values is to copy lambda, aspect and knots from the summary.json of an automatic fit.
events: ../sample_data/events.h5
sensitivity: ../sample_data/sens.npy
out: ../fixed_rebinned

# The sinogram. Its grid need not be that of the map, or of the knots.
angles: 180
bins: 192

# The fit.
lambda: 1.0                   # larger is smoother
aspect: 2                     # smoothing along θ relative to that along s
knots: 128x128                # θ x s

# The image.
recon: fbp
filter: hann                  # ramp, shepp-logan, cosine, hamming or hann
cutoff: 0.9                   # as a share of the Nyquist frequency
image_size: 256

export: [npy, interfile]      # the sinogram, for other programs
