"""The Kubernetes templates in real pods, at PodSecurity's restricted level. See the Makefile."""

import json
import subprocess
import threading
import time

import numpy as np
import pandas as pd
import pytest
import yaml

import srff_dask as srff
from benchmarks.object_store import ACCESS_KEY, SECRET_KEY, TOOLS
from tests.cluster.isolation import require_isolation, shared_bucket
from tests.cluster.one_node_kubernetes import kubernetes
from tests.cluster.templates import TEMPLATES, edited
from tests.support import dense_features, wait_until

SMALL_POD = "{cpu: 250m, memory: 1Gi}"
OPTIONS = "\n{}- ".join(["64", "--chunk-rows=250", "--keep=id", "--effort=quick"])

COUNT_COMPILATIONS = """
import os, time, numpy as np, pandas as pd, srff_dask as srff
from numba.core import event
from srff_dask.cli import main

X = np.random.default_rng(1).normal(size=(3000, 5))
pd.DataFrame(X, columns=[*"abcde"]).assign(id=range(3000)).to_parquet("/tmp/x.parquet")
with event.install_recorder("numba:compile") as recorder:
    rule, start = srff.make_rule(5, 128), time.perf_counter()
    rule.transform(X[:1])
    seconds = time.perf_counter() - start
    srff.featurize(X.astype(np.float32), rule, "/tmp/y")
    assert not main(["featurize", "/tmp/x.parquet", "/tmp/z", "--keep=id"], standalone_mode=False)
compiled = [found.data["dispatcher"].__name__ for _, found in recorder.buffer if found.is_start]
print(f"uid={os.getuid()} {compiled=} first_row={seconds:.2f}s")
"""


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    require_isolation()
    with kubernetes(tmp_path_factory.mktemp("k")) as cluster, shared_bucket() as bucket:
        cluster.kubectl("label", "ns/default", "pod-security.kubernetes.io/enforce=restricted")
        cluster.kubectl("create", "serviceaccount", "featurizer")
        secret = {"ACCESS_KEY_ID": ACCESS_KEY, "SECRET_ACCESS_KEY": SECRET_KEY}
        secret |= {"ENDPOINT_URL": bucket.relay.endpoint, "EC2_METADATA_DISABLED": "true"}
        literals = [f"--from-literal=AWS_{name}={value}" for name, value in secret.items()]
        cluster.kubectl("create", "secret", "generic", "srff-credentials", *literals)
        yield cluster, bucket


def start_run(cluster, folder, name, **changes):
    """Start run.sh on a copy of the templates in which only marked lines are edited."""
    (folder := folder / name).mkdir()
    values = {"INPUT": f"s3://data/{name}.parquet", "STORE": f"s3://data/{name}.zarr"}
    values |= {"PARTS": "'2'", "completions": 2, "limits": SMALL_POD}
    values |= {"serviceAccountName": "&account featurizer"}
    values["n-features"] = OPTIONS.replace("{}", " " * 16)
    edited("kubernetes/job.yaml", folder, **values | changes)
    script = edited("kubernetes/run.sh", folder, POLL_SECONDS=1)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(["bash", script], env=cluster.environment, **pipes)


def expected_features(bucket, name, table):
    rule = srff.load_rule(f"s3://data/{name}", bucket.options)
    return dense_features(table[[*"abc"]], rule)


def test_two_runs_at_once_outlast_a_deleted_pod_and_a_restart_of_the_api(services, tmp_path):
    cluster, bucket = services
    tables = {name: bucket.put_table(f"{name}.parquet", 3000, i) for i, name in enumerate("xy")}
    is_midway, is_deleted = threading.Event(), threading.Event()

    def hold_one_chunk(request):
        if request.path == "/data/x.zarr/features/c/9/0" and not is_deleted.is_set():
            is_midway.set()
            is_deleted.wait(120)
            raise ConnectionResetError

    bucket.relay.on_request = hold_one_chunk
    runs = [start_run(cluster, tmp_path, name) for name in tables]
    wait_until(lambda: is_midway.is_set() or runs[0].poll() is not None, 240)
    assert runs[0].poll() is None, runs[0].stdout.read()
    (settings,) = (m for m in cluster.objects("configmaps") if "x.zarr" in str(m.get("data")))
    job = settings["metadata"]["name"].replace("-settings", "-work")
    part = f"--selector=job-name={job},batch.kubernetes.io/job-completion-index=1"
    cluster.kubectl("delete", "pod", part, "--grace-period=1")
    is_deleted.set()
    cluster.restart_api_server()
    for run, (name, table) in zip(runs, tables.items(), strict=True):
        said = run.communicate(timeout=300)[0]
        assert run.returncode == 0 and "complete, 12 of 12 chunks" in said, said
        wanted = expected_features(bucket, f"{name}.zarr", table)
        np.testing.assert_allclose(bucket.features(f"{name}.zarr"), wanted, atol=1e-12)
        kept = srff.open_kept(f"s3://data/{name}.zarr", bucket.options)
        assert kept["id"].compute().tolist() == table["id"].tolist()
    assert json.loads(cluster.kubectl("get", "job", job, "--output=json"))["status"]["failed"] >= 1
    assert len(cluster.objects("jobs")) == 6
    assert {pod["spec"]["serviceAccountName"] for pod in cluster.objects("pods")} == {"featurizer"}

    cluster.kubectl("delete", "jobs", "--all")
    wait_until(lambda: not cluster.objects("configmaps", "--selector=app=srff"))


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"runAsUser": 0}, "violates PodSecurity"), ({"image": "&image A:/"}, "InvalidImageName")],
)
def test_the_script_stops_at_once_when_pods_are_refused(services, tmp_path, change, reason):
    start, run = time.monotonic(), start_run(services[0], tmp_path, "refused", **change)
    said = run.communicate(timeout=120)[0]
    assert run.returncode == 1 and "are refused" in said and reason in said, said
    print(f"stopped after {time.monotonic() - start:.0f} s: {said}")


def test_the_cronjob_follows_a_late_file_and_a_corrected_one(services, tmp_path):
    cluster, bucket = services
    days = {day: bucket.put_table(f"days/{day}.parquet", 600, day) for day in (1, 3)}
    values = {"INPUT": "s3://data/days/", "STORE": "s3://data/days.zarr", "limits": SMALL_POD}
    values["n-features"] = OPTIONS.replace("{}", " " * 20)
    cluster.kubectl("apply", f"--filename={edited('kubernetes/cronjob.yaml', tmp_path, **values)}")
    for night in "first", "second":
        cluster.kubectl("create", "job", night, "--from=cronjob/srff-nightly")
        cluster.kubectl("wait", f"job/{night}", "--for=condition=Complete", "--timeout=100s")
        table = pd.concat([days[day] for day in sorted(days)])
        stored = srff.open_features("s3://data/days.zarr", bucket.options)
        np.testing.assert_allclose(
            stored, expected_features(bucket, "days.zarr", table), atol=1e-12
        )
        days |= {day: bucket.put_table(f"days/{day}.parquet", 700, 10 + day) for day in (2, 3)}


def test_the_image_is_small_and_compiles_nothing_for_a_usual_job(services, tmp_path):
    cluster, _ = services
    template = yaml.safe_load((TEMPLATES / "kubernetes/job.yaml").read_text())["items"][1]
    pod = template["spec"]["template"] | {"apiVersion": "v1", "kind": "Pod"}
    pod["metadata"] = {"name": "first-row"}
    container = pod["spec"]["containers"][0]
    container.update(
        command=["python", "-c", COUNT_COMPILATIONS], args=[], envFrom=[], resources={}
    )
    (tmp_path / "pod.json").write_text(json.dumps(pod))
    cluster.kubectl("apply", f"--filename={tmp_path}/pod.json")
    cluster.wait_for("get", "pod/first-row", answer="Completed")
    said, size = (
        cluster.kubectl("logs", "first-row"),
        (TOOLS / "images/srff-dask.tar").stat().st_size,
    )
    print(f"{said.strip()} image={size / 1e6:.0f}MB")
    assert "uid=1000 compiled=[] " in said and size < 900e6
