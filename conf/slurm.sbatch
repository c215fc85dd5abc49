#!/bin/bash
# UNTESTED: this has never run under Slurm. Submit it with: sbatch conf/slurm.sbatch crab.yaml
# On a single node none of this is needed: `srtsearch run` starts Ray on the job's own cores.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-task=2
#SBATCH --time=00:30:00
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
address=${nodes[0]}:6379
resources=(--num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_PER_TASK:-0}" --block)

srun -N1 -n1 -w "${nodes[0]}" ray start --head --port=6379 --include-dashboard=false "${resources[@]}" &
sleep 15
for node in "${nodes[@]:1}"; do
    srun -N1 -n1 -w "$node" ray start --address="$address" "${resources[@]}" &
done
# A sweep counts its workers when it starts, so all nodes must have joined by then.
sleep 15

srtsearch doctor --address "$address"
srtsearch run "$1" --set compute.address="$address"
