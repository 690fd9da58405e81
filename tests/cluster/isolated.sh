#!/bin/bash
# Runs a command as root in network, mount and process namespaces of its own, with no route out.
# Whatever the command starts or mounts ends with it, and its temporary files are removed.
set -euo pipefail
if ((EUID != 0)); then
    echo "this test makes namespaces, so it needs root: run it with sudo" >&2
    exit 1
fi
TMPDIR=$(mktemp -d /tmp/srff-isolated.XXXXXX)
export TMPDIR SRFF_ISOLATED=1
trap 'rm -rf -- "$TMPDIR"' EXIT
# The inner shell stays as process 1, which has to collect orphans.
unshare --net --mount --pid --fork --kill-child --mount-proc \
    bash -c 'ip link set lo up && "$@"; exit $?' isolated "$@"
