#!/bin/bash
# Submit with: sbatch conf/slurm.sbatch crab.yaml
# It has run under Slurm 22.05 on one machine, without GPUs. UNTESTED on real nodes and on GPUs.
# On a single node none of this is needed: `srtsearch run` starts Ray on the job's own cores.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00
# For GPUs, add: --gpus-per-task=2
set -euo pipefail

# A token and a port of this job's own. srun hands them to every node.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
# Where /etc/hosts gives this name a loopback address, the head takes that of its default route.
RAY_ADDRESS=$(hostname):$((20000 + SLURM_JOB_ID % 10000))
export RAY_AUTH_TOKEN RAY_ADDRESS SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# This script runs on the first node, which becomes the head. The others wait for it.
# shellcheck disable=SC2016
srun bash -c 'exec srtsearch node "$RAY_ADDRESS" --cores "$SLURM_CPUS_PER_TASK" \
    $([ "$SLURM_NODEID" = 0 ] && echo --head)' &
trap 'scancel --signal=TERM "$SLURM_JOB_ID"; wait' EXIT

srtsearch run "$@" --set compute.nodes="$SLURM_JOB_NUM_NODES"
