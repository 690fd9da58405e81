#!/bin/bash
# Runs the Jobs of job.yaml in order, in the current namespace, and stops at the first that fails.
# Run it again to resume, or to append new rows. Nothing here needs changing.
set -euo pipefail
cd -- "$(dirname -- "$0")"

# `kubectl wait` watches for one outcome, and would sit out its timeout on the other.
succeeds() {
    local conditions
    while true; do
        conditions=$(kubectl get job "$1" \
            --output='jsonpath={.status.conditions[?(@.status=="True")].type}') || return
        case " $conditions " in
            *' Complete '*) return 0 ;;
            *' Failed '*) return 1 ;;
        esac
        sleep 5
    done
}

# A Job runs only once, so those of the last run must go.
kubectl delete job srff-init srff-work srff-finalize --ignore-not-found --cascade=foreground
for step in init work finalize; do
    kubectl apply --filename=job.yaml --selector="step=$step"
    if ! succeeds "srff-$step"; then
        echo "srff-$step did not complete; see: kubectl logs --selector=job-name=srff-$step" >&2
        exit 1
    fi
done
kubectl logs job/srff-finalize
