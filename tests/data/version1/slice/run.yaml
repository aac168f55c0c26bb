# Written by rdsrebin 0.1.0. To repeat the run: rdsrebin fit --config run.yaml --out OTHER

# Common options
events: [/scans/events.h5]
sensitivity: /scans/sens.npy
out: /scans/slice
overwrite: false

# Sinogram grid
radius: auto
angles: 12
bins: 16
slices: auto
z_range: auto
max_ring_difference: auto

# The fit
method: rds
lambda: auto
aspect: auto
z_aspect: auto
knots: auto
degree: 1
quadrature: auto
schatten: 1.0
boundary: flip
solver: admm
tolerance: auto
max_iterations: auto
histogram_rule: auto
seed: 0

# The image
recon: none
filter: ramp
cutoff: 1.0
image_size: auto
tv_weight: auto

# Frames and corrections
frames: none
mu_map: none
randoms: auto
scatter: none
nuclide: none
half_life: none
calibration: none
metadata: none

# Reading events
scanner: auto
sensitivity_kind: efficiency
columns: auto
group: auto
length_unit: auto
angle_unit: auto
time_unit: auto
delayed_events: []
trues_only: false

# Output and resources
export: []
report: true
device: auto
threads: 1
quiet: false
