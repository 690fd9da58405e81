#!/bin/bash
# Usage: install_tools.sh FOLDER PACKAGE...
# Installs programs from conda-forge into FOLDER/bin, with whichever client this machine has.
set -euo pipefail
folder=$1
shift
for client in micromamba mamba conda; do
    command -v "$client" >/dev/null || continue
    for attempt in 1 2 3; do
        "$client" create --yes --quiet --prefix "$folder" --override-channels \
            --channel conda-forge "$@" && exit
        sleep $((5 * attempt))
    done
    exit 1
done
echo "installing $* needs micromamba, mamba or conda; put one of them on PATH" >&2
exit 1
