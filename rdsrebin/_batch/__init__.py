"""Many fits from one file, on this machine or on a Slurm cluster."""
