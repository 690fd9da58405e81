#!/bin/bash
# Runs the Jobs of job.yaml in order, in the current namespace, and stops at the first that fails.
# Run it again to resume, or to append new rows.
set -euo pipefail
cd -- "$(dirname -- "$0")"

PENDING_SECONDS=1800  # CHANGE: how long a Job may be without a running pod
API_SECONDS=600  # CHANGE: how long the API server may be out of reach
POLL_SECONDS=2  # CHANGE

# The objects of each run have names of their own, so runs never touch each other's.
RUN=srff-$(date -u +%Y%m%d-%H%M%S)-$(od -An -N3 -tx1 /dev/urandom | tr -d ' \n')
scratch=$(mktemp -d)
trap 'rm -rf -- "$scratch"' EXIT
sed -E "s/(^ *|[{])name: srff-(settings|init|work|finalize)([}]|\$)/\\1name: $RUN-\\2\\3/" \
    job.yaml >"$scratch/job.yaml"

# Calls kubectl, and again while the API server is out of reach. A refusal is final.
patiently() {
    local start=$SECONDS
    local passing='Unable to connect|connection (to the server .* was )?(refused|reset|lost)|EOF'
    passing+='|[Tt]imeout|timed out|deadline exceeded|ServiceUnavailable|InternalError'
    passing+='|TooManyRequests|unable to handle the request|etcdserver|no route to host|dial tcp'
    until kubectl "$@" 2>"$scratch/error"; do
        if ! grep -qE "$passing" "$scratch/error" || ((SECONDS - start >= API_SECONDS)); then
            cat -- "$scratch/error" >&2
            return 1
        fi
        sleep "$POLL_SECONDS"
    done
    cat -- "$scratch/error" >&2
}

# Prints why the Job's pods are refused, or cannot start however long they wait.
refusals() {
    local job=$1 status=$2 line='{.reason}: {.message}{"\n"}{end}'
    if [[ $status != *=[1-9]* ]]; then  # It has never had a pod.
        patiently get events --field-selector="involvedObject.name=$job,reason=FailedCreate" \
            --output="jsonpath={range .items[*]}$line"
    else
        patiently get pods --selector="job-name=$job" \
            --output="jsonpath={range .items[*].status.containerStatuses[*].state.waiting}$line"
    fi | grep -E '^(FailedCreate|InvalidImageName|ErrImageNeverPull|CreateContainerConfigError):' |
        tail -n 1
}

# Returns once the Job is complete, and otherwise ends the script with the reason.
# `kubectl wait` watches for one outcome, and would sit out its timeout on the other.
await() {
    local job=$1 status refusal before='' last_progress=$SECONDS
    local fields='{.status.conditions[?(@.status=="True")].type} active={.status.active}'
    fields+=' ready={.status.ready} succeeded={.status.succeeded} failed={.status.failed}'
    while true; do
        if ! status=$(patiently get job "$job" --output="jsonpath=$fields"); then
            fail "$job cannot be watched, and may still be running"
        fi
        case " $status " in
            *' Complete '*) return ;;
            *' Failed '*) fail "$job failed; see: kubectl logs --selector=job-name=$job" ;;
        esac
        if [[ $status == *ready=[1-9]* || $status != "$before" ]]; then
            before=$status last_progress=$SECONDS
        fi
        if [[ $status != *ready=[1-9]* ]] && refusal=$(refusals "$job" "$status"); then
            patiently delete job "$job" --ignore-not-found >/dev/null
            fail "the pods of $job are refused. $refusal"
        fi
        if ((SECONDS - last_progress >= PENDING_SECONDS)); then
            fail "$job has had no running pod for $PENDING_SECONDS s, and is left waiting; see:" \
                "kubectl describe job $job; kubectl describe pod --selector=job-name=$job"
        fi
        sleep "$POLL_SECONDS"
    done
}

fail() {
    printf '%s\n' "$*" >&2
    exit 1
}

# Kubernetes deletes the run's settings together with the last of the Jobs that own them.
hand_settings_to() {
    local uid
    uid=$(patiently get job "$1" --output='jsonpath={.metadata.uid}')
    patiently patch configmap "$RUN-settings" >/dev/null --patch='{"metadata": {"ownerReferences":
        [{"apiVersion": "batch/v1", "kind": "Job", "name": "'"$1"'", "uid": "'"$uid"'"}]}}'
}

for step in init work finalize; do
    patiently apply --filename="$scratch/job.yaml" --selector="step=$step"
    hand_settings_to "$RUN-$step"
    await "$RUN-$step"
done
patiently logs "job/$RUN-finalize" || true  # The store is complete even if the log has gone.
