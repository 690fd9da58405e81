"""A stand-in for the calls of kubectl in run.sh. Each container's command really runs, here.

What has been applied is kept in the JSON file that KUBECTL_STATE names. While a file of that
name with ".down" exists, the next `get` deletes it and fails as if the API server were restarting.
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
    if "missing" in container["image"]:  # Its pod stays pending.
        return {"conditions": "", "log": ""}
    if spec["template"]["spec"]["securityContext"]["runAsUser"] == 0:
        return {"conditions": "", "log": "", "events": "FailedCreate: violates PodSecurity"}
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
    elif (
        verb == "get" and (down := file.with_suffix(".down")).exists() and "status" in arguments[2]
    ):
        down.unlink()
        sys.exit("Unable to connect to the server: EOF")
    elif verb == "get" and arguments[0] == "job":
        print(state["jobs"][arguments[1]]["conditions"], "ready=0 succeeded= failed=", end="")
    elif verb == "get":
        print(state["jobs"][re.search("name=([^,]+)", arguments[1])[1]].get(arguments[0], ""))
    elif verb == "logs":
        print(state["jobs"][arguments[0].removeprefix("job/")]["log"], end="")
    elif verb != "patch":
        sys.exit(f"unknown command {verb}")
    file.write_text(json.dumps(state))


if __name__ == "__main__":
    main(*sys.argv[1:])
