import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import numpy as np
import pytest
import yaml
from click.testing import CliRunner

import srff_dask as srff
from srff_dask.cli import main
from tests.cluster.local_kubectl import expanded
from tests.cluster.templates import AWKWARD, PROGRAM, TEMPLATES, assert_same_store, edited
from tests.support import ROOT, normal_rows

MANIFEST = (TEMPLATES / "kubernetes/job.yaml").read_text()
CRONJOB = (TEMPLATES / "kubernetes/cronjob.yaml").read_text()
OLDEST_VERSION = "1.31"


def validate(text, version):
    for item in yaml.safe_load(text)["items"]:
        kubernetes_validate.validate(item, version, strict=True)


@pytest.mark.parametrize("version", [OLDEST_VERSION, kubernetes_validate.utils.latest_version()])
def test_manifest_fits_the_schema(version):
    validate(MANIFEST, version)
    validate(CRONJOB, version)


@pytest.mark.parametrize("text", [MANIFEST, CRONJOB], ids=["job", "cronjob"])
def test_a_volume_can_be_added_by_its_commented_lines(text):
    assert "persistentVolumeClaim" not in str(yaml.safe_load(text))
    validate(with_volume := text.replace("# - {name: data", "- {name: data"), OLDEST_VERSION)
    assert "'claimName': 'srff-data'" in str(yaml.safe_load(with_volume))


def test_every_pod_is_restricted():
    """The real PodSecurity judges them in `make kubernetes-test`."""
    jobs = [*yaml.safe_load(MANIFEST)["items"][1:], nightly_job()]
    for pod in (job["spec"]["template"]["spec"] for job in jobs):
        user, (container,) = pod["securityContext"], pod["containers"]
        assert user["runAsNonRoot"] and user["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def nightly_job():
    return yaml.safe_load(CRONJOB)["items"][1]["spec"]["jobTemplate"]


def test_the_cronjobs_command_makes_a_partitioned_store(tmp_path):
    (tmp_path / "days").mkdir()
    np.save(tmp_path / "days/1.npy", normal_rows(20, 3))
    paths = {"INPUT": str(tmp_path / "days"), "STORE": str(tmp_path / "z")}
    (container,) = nightly_job()["spec"]["template"]["spec"]["containers"]
    verb, *words = (expanded(word, paths) for word in container["args"])
    assert CliRunner().invoke(main, [verb, "--effort=none", *words]).exit_code == 0
    assert srff.partitions(paths["STORE"]) == {"1.npy": slice(0, 20)}


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("completionMode:", "completionsMode:"), ("PARTS: '16'", "PARTS: 16"), ("mountPath", "path")],
)
def test_a_broken_manifest_does_not(right, wrong):
    with pytest.raises(kubernetes_validate.utils.ValidationError):
        validate(MANIFEST.replace(right, wrong), OLDEST_VERSION)


def test_there_is_one_pod_for_each_part():
    settings, _, work, _ = yaml.safe_load(MANIFEST)["items"]
    assert int(settings["data"]["PARTS"]) == work["spec"]["completions"]


def test_dockerfile_names_files_extras_and_a_command_that_exist():
    text = (TEMPLATES / "kubernetes/Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    copied = {name for line in re.findall(r"^COPY ([^-].*) ", text, re.M) for name in line.split()}
    assert copied >= {"pyproject.toml", project["readme"], "srff_dask"}
    assert all((ROOT / name).exists() for name in copied)
    extras = re.search(r"^ARG EXTRAS=(.*)", text, re.M)[1].split(",")
    assert set(extras) <= set(project["optional-dependencies"])
    assert json.loads(re.search(r"^ENTRYPOINT (.*)", text, re.M)[1]) == list(project["scripts"])


def test_parts_that_fail_together_each_keep_their_retries():
    work = yaml.safe_load(MANIFEST)["items"][2]["spec"]
    assert work["backoffLimitPerIndex"] > 0 and "backoffLimit" not in work


def run_script(script, folder):
    stand_in = shlex.join([sys.executable, str(Path(__file__).with_name("local_kubectl.py"))])
    (folder / "kubectl").write_text(f'#!/bin/sh\nexec {stand_in} "$@"\n')
    (folder / "kubectl").chmod(0o755)
    path = os.pathsep.join([str(folder), str(PROGRAM.parent), os.defpath])
    environment = os.environ | {"PATH": path, "KUBECTL_STATE": str(folder / "state.json")}
    return subprocess.run(
        ["bash", script], env=environment, capture_output=True, text=True, timeout=300
    )


def test_a_pod_that_stays_pending_ends_the_wait(tmp_path):
    edited("kubernetes/job.yaml", tmp_path, image="&image missing:1")
    done = run_script(
        edited("kubernetes/run.sh", tmp_path, PENDING_SECONDS=1, POLL_SECONDS=0.2), tmp_path
    )
    assert done.returncode == 1 and "-init has had no running pod" in done.stderr


def test_refused_pods_end_the_wait_at_once(tmp_path):
    edited("kubernetes/job.yaml", tmp_path, runAsUser=0)
    done = run_script(edited("kubernetes/run.sh", tmp_path), tmp_path)
    assert done.returncode == 1 and "refused. FailedCreate: violates PodSecurity" in done.stderr
    assert not json.loads((tmp_path / "state.json").read_text())["jobs"]


def test_the_jobs_commands_make_the_store_and_stop_at_a_failure(tmp_path):
    home = tmp_path / AWKWARD
    home.mkdir()
    X, source, store = normal_rows(100, 3), home / "x.npy", home / "z.zarr"
    np.save(source, X)
    values = {"INPUT": json.dumps(str(source)), "STORE": json.dumps(str(store)), "PARTS": "'2'"}
    options = "\n                - ".join(["32", "--chunk-rows=16", "--sigma=1", "--effort=none"])
    edited("kubernetes/job.yaml", home, **values, completions=2, **{"n-features": options})
    script = edited("kubernetes/run.sh", home, POLL_SECONDS=0)
    (tmp_path / "state.down").touch()
    done = run_script(script, tmp_path)
    assert done.returncode == 0 and not (tmp_path / "state.down").exists(), done.stderr
    assert "complete, 7 of 7 chunks" in done.stdout
    srff.featurize(X, srff.load_rule(store), tmp_path / "expected.zarr", chunk_rows=16)
    assert_same_store(store, tmp_path / "expected.zarr")

    source.unlink()
    done = run_script(script, tmp_path)
    assert done.returncode == 1
    assert f"{source} does not exist" in done.stderr
    # The first run's Jobs are still there.
    jobs = json.loads((tmp_path / "state.json").read_text())["jobs"]
    assert [name.rpartition("-")[2] for name in jobs] == ["init", "work", "finalize", "init"]
