"""A stand-in for the four kubectl calls of run.sh. Each container's command really runs, here.

What has been applied is kept in the JSON file that KUBECTL_STATE names.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import yaml


def expanded(argument, variables):
    """Kubernetes' one pass over an argument: $(NAME) if NAME is set, and $$ for $."""
    return re.sub(
        r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], m[0]) if m[1] else "$", argument
    )


def run_job(spec, state):
    (container,) = spec["template"]["spec"]["containers"]
    if "missing" in container["image"]:  # its pod stays pending
        return {"conditions": "", "log": ""}
    variables = {}
    for source in container["envFrom"]:
        if "configMapRef" in source:
            variables |= state["maps"][source["configMapRef"]["name"]]
    pods = []
    for index in reversed(range(spec.get("completions", 1))):
        if spec.get("completionMode") == "Indexed":
            variables["JOB_COMPLETION_INDEX"] = str(index)
        command = ["srff-dask", *(expanded(argument, variables) for argument in container["args"])]
        pods.append(subprocess.run(command, stdout=subprocess.PIPE, text=True))
    failed = any(pod.returncode for pod in pods)
    conditions = "FailureTarget Failed" if failed else "SuccessCriteriaMet Complete"
    return {"conditions": conditions, "log": pods[0].stdout}


def main(verb, *arguments):
    file = Path(os.environ["KUBECTL_STATE"])
    state = json.loads(file.read_text()) if file.exists() else {"maps": {}, "jobs": {}}
    if verb == "delete":
        state["jobs"] = {name: job for name, job in state["jobs"].items() if name not in arguments}
    elif verb == "apply":
        options = dict(argument.split("=", 1) for argument in arguments)
        label, value = options["--selector"].split("=")
        for item in yaml.safe_load(Path(options["--filename"]).read_text())["items"]:
            name = item["metadata"]["name"]
            if item["metadata"]["labels"][label] != value:
                continue
            if item["kind"] == "ConfigMap":
                state["maps"][name] = item["data"]
            elif name not in state["jobs"]:
                state["jobs"][name] = run_job(item["spec"], state)
    elif verb == "get":
        print(state["jobs"][arguments[1]]["conditions"], "ready=0 succeeded= failed=", end="")
    elif verb == "logs":
        print(state["jobs"][arguments[0].removeprefix("job/")]["log"], end="")
    else:
        sys.exit(f"unknown command {verb}")
    file.write_text(json.dumps(state))


if __name__ == "__main__":
    main(*sys.argv[1:])
