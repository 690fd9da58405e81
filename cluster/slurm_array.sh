#!/bin/bash
# Submits three SLURM jobs: init, an array of parts, and finalize.
#
#     bash slurm_array.sh
#
# Submit again to resume, or to append new rows. Logs go to slurm-*.out in the current folder.
set -eo pipefail

INPUT='/shared/data.parquet'  # CHANGE: a file, a folder, a glob or a URL
STORE='/shared/features.zarr'  # CHANGE: every node must see it
OPTIONS=(--n-features 1024)  # CHANGE: see srff-dask init --help
PARTS=16  # CHANGE: at most SLURM's MaxArraySize, which is 1,001 by default
RESOURCES=(--time=01:00:00 --cpus-per-task=4 --mem=8G)  # CHANGE: add --partition or --account
SRFF_DASK='srff-dask'  # CHANGE: its full path, unless it is on your PATH

# Each job runs a copy of this script, so no path passes through sbatch's own parsing.
submit() {
    local step=$1 reply
    shift
    reply=$(sbatch --parsable --job-name="srff-$step" --kill-on-invalid-dep=yes \
        "${RESOURCES[@]}" "$@" "$0" "$step") || return
    echo "${reply%%;*}"
}

check_parts() {
    local most
    most=$(scontrol show config 2>/dev/null | sed -n 's/^MaxArraySize *= *//p') || true
    if ((PARTS < 1 || PARTS > ${most:=1001})); then
        echo "PARTS must be from 1 to $most, which is this SLURM's MaxArraySize" >&2
        exit 2
    fi
}

case $1 in
    init)
        exec "$SRFF_DASK" init "${OPTIONS[@]}" -- "$INPUT" "$STORE"
        ;;
    work)
        exec "$SRFF_DASK" work --part "$SLURM_ARRAY_TASK_ID" --of "$PARTS" -- "$STORE"
        ;;
    finalize)
        exec "$SRFF_DASK" finalize -- "$STORE"
        ;;
    '')
        "$SRFF_DASK" --version >/dev/null  # a wrong path fails now, not after the queue
        check_parts
        work=''
        init=$(submit init)
        # If SLURM refuses a later job, the earlier ones would run for nothing.
        trap 'scancel $init $work; echo "cancelled the jobs above" >&2' EXIT
        echo "init: job $init"
        work=$(submit work --array="0-$((PARTS - 1))" --dependency="afterok:$init")
        echo "work: job $work"
        # After failed parts it runs, to name them. After a refused init it must not report success.
        finalize=$(submit finalize --dependency="afterok:$init,afterany:$work")
        trap - EXIT
        echo "finalize: job $finalize"
        ;;
    *)
        echo "$0 takes no arguments; edit its marked lines" >&2
        exit 2
        ;;
esac
