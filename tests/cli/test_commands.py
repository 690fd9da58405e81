import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from scipy.spatial.distance import pdist

import srff_dask as srff
from srff_dask.cli import main
from tests.support import (
    chunks_rewritten,
    contents,
    dense_features,
    dense_relative_error,
    invoke,
    normal_rows,
    plain_features,
    run_command,
    stamps,
)

X = normal_rows(200, 3)
QUICK = "--n-features=16", "--method=sr-omc", "--chunk-rows=16"


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)


def test_no_option_is_needed():
    run = run_command("featurize", "x.npy", "z")
    assert run.returncode == 0, run.stderr
    rule = srff.load_rule("z")
    assert f"error {rule.validation_error:.2g}" in run.stdout and "rows/s" in run.stdout
    assert "\x1b" not in run.stderr and "200 of 200 rows" in run.stderr
    assert rule.sigma == pytest.approx(np.median(pdist(X)), rel=0.05)
    np.testing.assert_allclose(plain_features("z"), dense_features(X, rule), atol=1e-13)


@pytest.mark.parametrize("command", [None, *main.commands])
def test_every_help_has_an_example(command):
    result = CliRunner().invoke(main, [command, "--help"] if command else ["--help"])
    assert result.exit_code == 0
    assert f"  srff-dask {command or ''}" in result.output.partition("Example")[2]


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "srff_dask", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in imported and not imported & {"dask", "numba", "numpy", "zarr"}


@pytest.mark.parametrize(
    "arguments",
    [
        "featurize x.npy",
        "featurize x.npy z --sigma 0",
        "featurize x.npy z --sigma nan",
        "featurize x.npy z --sigma 1 --gamma 1",
        "featurize x.npy z --n-features 8 --target-error 0.1",
        "featurize x.npy z --rule r --seed 0",
        "featurize x.npy z --workers 2 --scheduler-file f",
        "featurize x.npy z --storage-option anon",
        "work z --part 3 --of 3",
        "error x.npy z --exact --rtol 0.1",
    ],
)
def test_wrong_usage_has_status_2(arguments):
    status, values, _ = invoke(*arguments.split())
    assert status == 2 and values["error"] and not os.path.exists("z")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("featurize absent.npy z", "absent.npy"),
        ("featurize x.npy z --n-features 15", "14 or 16"),
        ("featurize x.npy z --rule x.npy", "not a saved rule"),
        ("featurize x.npy out.csv", "a store is a zarr folder"),
        ("featurize x.npy .", "no part of a feature store"),
        ("featurize x.npy z --scheduler-file absent --worker-timeout 0.1", "did not appear"),
        ("featurize x.npy z --scheduler-file absent --worker-timeout soon", "such as 90s"),
        *((f"{name} z", "no feature store") for name in ("status", "verify", "finalize")),
        ("work z --part 0 --of 1", "no feature store"),
        ("error x.npy z", "no feature store"),
    ],
)
def test_a_failure_has_status_1_and_one_line(arguments, message):
    status, values, stderr = invoke(*arguments.split())
    assert status == 1 and message in values["error"] and not os.path.exists("z")
    assert stderr == f"Error: {values['error']}\n"


def test_a_path_cannot_steer_the_terminal():
    result = CliRunner().invoke(main, ["status", "\x1b]0;[bold]z"], color=True)
    assert "\\x1b]0;[bold]z" in result.stderr and "\x1b" not in result.stderr


def test_a_grown_input_keeps_the_stored_rule_with_the_same_options_or_none():
    np.save("head.npy", X[:50])
    options = "--n-features=16", "--standardize", "--effort=quick", "--dtype=float32"
    invoke("featurize", "head.npy", "z", *options, "--chunk-rows=16")
    rule = srff.load_rule("z")
    assert invoke("featurize", "x.npy", "z", *options)[1]["chunks_written"] == 10
    assert invoke("featurize", "x.npy", "z")[1]["chunks_written"] == 0
    assert invoke("featurize", "x.npy", "z", f"--sigma={rule.sigma}")[0] == 0
    np.testing.assert_allclose(plain_features("z"), dense_features(X, rule), atol=1e-6)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--n-features=32", "n_features 16, not 32"),
        ("--sigma=2", "sigma 'median', not 2.0"),
        ("--seed=1", "seed 0, not 1"),
        ("--method=rff", "method 'sr-omc', not 'rff'"),
        ("--standardize", "standardize False, not True"),
        ("--dtype=float32", "dtype 'float64', not 'float32'"),
    ],
)
def test_other_options_are_refused_by_name(option, message):
    invoke("featurize", "x.npy", "z", *QUICK)
    before = contents("z")
    status, values, _ = invoke("featurize", "x.npy", "z", option)
    assert status == 1 and message in values["error"] and contents("z") == before
    assert invoke("featurize", "x.npy", "z", option, "--overwrite", "--effort=none")[0] == 0


def test_a_store_made_in_python_resumes_on_the_command_line():
    srff.featurize(X[:20], sigma=2.0, n_features=16, store="z", chunk_rows=16)
    assert invoke("featurize", "x.npy", "z", *QUICK, "--gamma=0.125", "--seed=0")[0] == 0


def test_new_data_goes_into_a_stored_rules_space():
    zarr.create_array("new.zarr", data=X[:30] + 1, chunks=(7, 2))
    invoke("featurize", "x.npy", "z", *QUICK)
    assert invoke("featurize", "new.zarr", "new", "--rule=z", "--chunk-rows=16")[0] == 0
    expected = dense_features(X[:30] + 1, srff.load_rule("z"))
    np.testing.assert_allclose(plain_features("new"), expected, atol=1e-14)


@pytest.mark.parametrize("command", ["featurize", "init"])
def test_a_dry_run_writes_nothing(command):
    status, plan, _ = invoke(command, "x.npy", "z", *QUICK, "--dry-run")
    assert (status, plan["n_rows"], plan["n_chunks"], plan["obstacles"]) == (0, 200, 13, [])
    assert not os.path.exists("z")


def test_error_is_exact_for_small_inputs_and_sampled_for_large():
    invoke("featurize", "x.npy", "z", *QUICK)
    values = invoke("error", "x.npy", "z")[1]
    assert values["exact"] is True
    assert values["relative"] == pytest.approx(dense_relative_error(X, srff.load_rule("z")))
    np.save("large.npy", normal_rows(300_000, 3))
    invoke("featurize", "large.npy", "large", "--rule=z")
    result = CliRunner().invoke(main, ["error", "large.npy", "large"])
    assert result.stdout.startswith("Sampled") and "95% interval" in result.stdout


def test_verify_names_and_repairs_damaged_chunks():
    invoke("featurize", "x.npy", "z", *QUICK)
    whole = contents("z")
    assert invoke("verify", "z")[0] == invoke("status", "z")[0] == 0
    with open("z/features/c/5/0", "r+b") as chunk:
        chunk.write(b"\xff")
    os.unlink("z/features/c/9/0")
    os.truncate("z/features/c/12/0", 100)
    before = stamps("z")
    status, values, _ = invoke("verify", "z")
    assert (status, values["damaged_chunks"]) == (1, [5, 9, 12]) and stamps("z") == before
    invoke("verify", "z", "--repair")
    assert invoke("status", "z")[1]["missing_chunks"] == [5, 9, 12]
    assert zarr.open_group("z").attrs["srff_dask"]["complete"] is False
    assert invoke("featurize", "x.npy", "z")[1]["chunks_written"] == 3
    assert contents("z") == whole


def test_local_workers_and_a_scheduler_by_address_or_file(client, tmp_path):
    client.write_scheduler_file(tmp_path / "scheduler.json")
    invoke("featurize", "x.npy", "threads", *QUICK)
    address = client.scheduler.address
    for option in "--workers=1", f"--scheduler={address}", "--scheduler-file=scheduler.json":
        run = run_command("featurize", "x.npy", "z", *QUICK, "--overwrite", "--json", option)
        assert json.loads(run.stdout)["chunks_written"] == 13, run.stderr
        assert contents("z") == contents("threads")


def test_a_local_cluster_listens_on_loopback_alone():
    import psutil

    from srff_dask.cli.command import Cluster

    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [found for process in processes for found in process.net_connections()]
        return {found.laddr for found in sockets if found.status == psutil.CONN_LISTEN}

    before = listening()
    with Cluster(1, None, None, None).connected():
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


def work(part, n_parts):
    status, values, _ = invoke("work", "z", f"--part={part}", f"--of={n_parts}")
    assert status == 0, values
    return values["chunks_written"]


@pytest.mark.parametrize("n_parts", [1, 4, 20])
def test_parts_in_any_order_twice_and_beyond_the_chunks(n_parts, monkeypatch):
    invoke("featurize", "x.npy", "reference", *QUICK)
    invoke("init", "x.npy", "z", *QUICK)
    assert sum(work(part, n_parts) for part in reversed(range(n_parts))) == 13
    assert work(0, n_parts) == 0
    with pytest.raises(srff.SrffError, match="not finalised"):
        srff.open_features("z")
    assert invoke("finalize", "z")[0] == 0
    before = stamps("z")
    assert (invoke("finalize", "z")[0], work(0, n_parts), stamps("z")) == (0, 0, before)
    assert contents("z/features") == contents("reference/features")


def test_parts_at_once_from_another_folder(tmp_path):
    invoke("init", "x.npy", "z", *QUICK)

    def run(part):
        return run_command("work", tmp_path / "z", "--part", part, "--of=2", cwd="/").returncode

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, [0, 1, 1])) == [0, 0, 0]
    assert invoke("finalize", "z")[0] == invoke("verify", "z")[0] == 0


def test_finalize_names_the_missing_parts():
    invoke("init", "x.npy", "z", *QUICK)
    assert "missing chunks 0-12" in invoke("finalize", "z")[1]["error"]
    work(1, 5), work(4, 5)
    status, values, _ = invoke("finalize", "z")
    assert (status, values["missing_parts"]) == (1, [0, 2, 3]) and "0,2-3" in values["error"]


def test_an_append_is_shared_by_all_parts_and_later_rows_wait():
    np.save("x.npy", X[:100])
    invoke("featurize", "x.npy", "z", *QUICK)
    np.save("x.npy", X[:190])
    invoke("init", "x.npy", "z")
    np.save("x.npy", X)
    before = stamps("z")
    assert [work(part, 3) for part in range(3)] == [2, 2, 2]
    assert invoke("finalize", "z")[0] == 0 and chunks_rewritten(before, "z") == [*range(6, 12)]
    expected = dense_features(X[:190], srff.load_rule("z"))
    np.testing.assert_allclose(plain_features("z"), expected, atol=1e-14)


def test_a_part_refuses_an_input_that_changed_and_finds_one_that_moved():
    invoke("init", "x.npy", "z", *QUICK)
    work(1, 3)
    os.rename("x.npy", "moved.npy")
    np.save("x.npy", X + 1)
    assert "run init again" in invoke("work", "z", "--part=0", "--of=3")[1]["error"]
    np.save("x.npy", np.where(np.arange(200)[:, None] == 100, 0, X))
    assert "rows 96 to 111" in invoke("work", "z", "--part=1", "--of=3")[1]["error"]
    assert invoke("work", "z", "--part=0", "--of=3", "--input=moved.npy")[0] == 0


def test_a_stray_setting_is_not_echoed():
    _, values, stderr = invoke("status", "z", "--storage-option", "key=A", "secret=hunter22")
    assert "secret=***" in values["error"] and "hunter22" not in stderr


@pytest.mark.parametrize("option", ["--drop=c", "--columns=a,b"])
def test_other_columns_than_the_stores_point_to_overwrite(option):
    np.savetxt("x.csv", X, delimiter=",", header="a,b,c", comments="")
    invoke("featurize", "x.csv", "z", *QUICK)
    status, values, _ = invoke("featurize", "x.csv", "z", option)
    assert status == 1 and "'c'" in values["error"] and "--overwrite" in values["error"]
