# Many fits. A second call does only what is missing or out of date.
#
#     rdsrebin batch configs/batch.yaml --workers 2
#     rdsrebin batch configs/batch.yaml --executor slurm

defaults:                     # options of `rdsrebin fit`, for every job
  sensitivity: ../sample_data/sens.npy
  aspect: 2
  report: false

jobs:
  # A pattern gives one job for each file that matches. {stem}, {parent} and {folder} come from that file.
  - events: ../sample_data/events*.h5
    out: ../batch_rebinned/{stem}
    fbp: true

  # A job's own keys override the defaults.
  - events: ../sample_data/events.h5
    out: ../batch_rebinned/smooth
    lambda: 20

logs: ../batch_rebinned/logs  # each job's log, and the table jobs.csv

slurm:                        # for each job; used only with --executor slurm
  time: 10min
  memory: 2G
  cpus: 2
  # partition: short
  # account: pet-lab
  # gpus: 1
