#!/bin/bash
# Runs the Jobs of job.yaml in order, in the current namespace, and stops at the first that fails.
# Run it again to resume, or to append new rows.
set -euo pipefail
cd -- "$(dirname -- "$0")"

PENDING_SECONDS=1800  # CHANGE: how long a Job may be without a running pod

# `kubectl wait` watches for one outcome, and would sit out its timeout on the other.
succeeds() {
    local status before='' last_progress=$SECONDS
    local fields='{.status.conditions[?(@.status=="True")].type}'
    fields+=' ready={.status.ready} succeeded={.status.succeeded} failed={.status.failed}'
    while true; do
        status=$(kubectl get job "$1" --output="jsonpath=$fields") || return
        case " $status " in
            *' Complete '*) return 0 ;;
            *' Failed '*) return 1 ;;
        esac
        if [[ $status == *ready=[1-9]* || $status != "$before" ]]; then
            before=$status last_progress=$SECONDS
        fi
        if ((SECONDS - last_progress >= PENDING_SECONDS)); then
            echo "$1 has had no running pod for $PENDING_SECONDS s, and is left waiting; see:" \
                "kubectl describe job $1; kubectl describe pod --selector=job-name=$1" >&2
            exit 1
        fi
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
