"""Fresh installs with no extras, used from outside the checkout.

`make package-test` and CI run this; `make test` does not, since it downloads the dependencies.
The wheel is built from the working tree, and the git URL gives the last commit.
"""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from tests.packaging.interpreters import find_python
from tests.support import ROOT, dense_kernel, normal_rows

# Each way of installing once, and each Python once. Only the newer gets the newest zarr.
INSTALLS = ("git", "3.11"), ("wheel", "3.13")
X = normal_rows(1000, 4)
ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
READ_WITH_PLAIN_ZARR = """
import sys, numpy, zarr
root = zarr.open_consolidated(sys.argv[1], mode="r")
assert root.attrs["srff_dask"]["complete"] and "srff_dask" not in sys.modules
numpy.save("z.npy", root["features"][:])
print(zarr.__version__)
"""


def run(*command, cwd, status=0):
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@dataclass(frozen=True)
class Install:
    folder: Path

    def run(self, program, *arguments, status=0):
        return run(self.folder / "venv/bin" / program, *arguments, cwd=self.folder, status=status)

    def assert_gives_the_kernel(self, store):
        zarr_version = self.run("python", "-c", READ_WITH_PLAIN_ZARR, store).stdout.strip()
        sigma = json.loads(self.run("srff-dask", "status", store, "--json").stdout)["rule"]["sigma"]
        Z, K = np.load(self.folder / "z.npy"), dense_kernel(X, sigma)
        error = np.linalg.norm(K - Z @ Z.T) / np.linalg.norm(K)
        assert error < 0.01
        print(f"zarr {zarr_version} read {Z.shape} features; relative kernel error {error:.1e}")


@pytest.fixture(scope="module", autouse=True)
def pythons():
    try:
        return {version: find_python(version) for _, version in INSTALLS}
    except LookupError as error:
        pytest.exit(str(error), returncode=1)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by way of the source distribution, which so is tested too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module", params=INSTALLS, ids="-".join)
def install(request, pythons, wheel, tmp_path_factory):
    source, version = request.param
    fresh = Install(tmp_path_factory.mktemp(source))
    run(pythons[version], "-m", "venv", "--without-pip", fresh.folder / "venv", cwd=ROOT)
    requirement = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    # Compiling every module of every dependency would take longer than all the rest.
    pip = sys.executable, "-m", "pip", "--python", fresh.folder / "venv/bin/python"
    run(*pip, "install", "--quiet", "--no-compile", requirement, cwd=fresh.folder)
    np.save(fresh.folder / "x.npy", X)
    yield fresh
    shutil.rmtree(fresh.folder)


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("srff_dask/**/*.py")}
    assert names == modules | {"srff_dask/py.typed"}


def test_the_main_job_from_python(install):
    install.run("python", shutil.copy(Path(__file__).with_name("main_job.py"), install.folder))
    install.assert_gives_the_kernel("python.zarr")


def test_the_main_job_from_the_command_line(install):
    install.run("srff-dask", "featurize", "x.npy", "command.zarr")
    install.run("python", "-m", "srff_dask", "verify", "command.zarr", "--workers", "1")
    install.assert_gives_the_kernel("command.zarr")


@pytest.mark.parametrize(
    ("source", "extra"),
    [
        ("x.csv", "tables"),
        ("x.parquet", "tables"),
        ("x.h5", "hdf5"),
        ("x.libsvm", "sklearn"),
        ("s3://bucket/x.npy", "s3"),
    ],
)
def test_an_input_names_the_extra_that_it_needs(install, source, extra):
    options = []
    if extra == "s3":
        # Should s3fs ever be there after all, it must not reach for the network.
        options = ["--storage-option=anon=true", "--storage-option=endpoint_url=http://127.0.0.1:1"]
    else:
        (install.folder / source).write_text("a,b\n1,2\n3,5\n")
    message = install.run("srff-dask", "featurize", source, "no.zarr", *options, status=1).stderr
    assert f"'{extra}' extra" in message
    assert len(message.splitlines()) == 1
    assert not (install.folder / "no.zarr").exists()


@pytest.mark.parametrize("extra", ["sklearn", "torch"])
def test_a_subpackage_names_the_extra_that_it_needs(install, extra):
    message = install.run("python", "-c", f"import srff_dask.{extra}", status=1).stderr
    assert f"'{extra}' extra" in message.splitlines()[-1]
