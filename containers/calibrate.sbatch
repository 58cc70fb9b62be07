#!/bin/bash
# One job with one GPU for each scan. With 20 of them:
#     sbatch --array=1-20 containers/calibrate.sbatch tomocal.sif OUT SCAN... [key=value ...]
# Submit it again to go on with what was cut short. `tomocal report OUT` sums up all scans.
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=24:00:00
set -euo pipefail

image=${1:?name the image} out=${2:?name the output folder} scans=() settings=()
for word in "${@:3}"; do
    if [[ -e $word || $word != *=* ]]; then scans+=("$word"); else settings+=("$word"); fi
done
number=${SLURM_ARRAY_TASK_ID:-0}
if ((number < 1 || number > ${#scans[@]} || ${SLURM_ARRAY_TASK_MAX:-0} != ${#scans[@]})); then
    echo "There are ${#scans[@]} scans, so submit this with --array=1-${#scans[@]}." >&2
    exit 1
fi

# As a sweep of one, each scan gets a folder of its own, and a finished one is skipped.
exec apptainer run --nv "$image" calibrate -m "scan=${scans[number - 1]}" "out=$out" \
    device=cuda progress=false "${settings[@]}"
