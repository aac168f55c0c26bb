# The least that a fit needs. Run it with:
#
#     rdsrebin fit --config configs/minimal.yaml
#
# The keys are the options of `rdsrebin fit --help`. Paths are relative to this file, and flags override it.
events: ../sample_data/events.h5
sensitivity: ../sample_data/sens.npy
fbp: true                     # also reconstruct an image
