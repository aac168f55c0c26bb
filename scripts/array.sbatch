#!/bin/bash
# A job array written by hand, which needs nothing but rdsrebin. Activate its environment, then:
#
#     sbatch --array=0-$(($(rdsrebin batch jobs.yaml --count) - 1)) scripts/array.sbatch jobs.yaml
#     rdsrebin batch jobs.yaml --status
#
# Submitting it again is safe: a job whose result is up to date ends at once.
#SBATCH --job-name=rdsrebin
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G

exec rdsrebin batch "$1" --index "$SLURM_ARRAY_TASK_ID"
