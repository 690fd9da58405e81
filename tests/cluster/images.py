"""Builds the image from the unchanged Dockerfile: python -m tests.cluster.images FOLDER.

No image registry is used. A stand-in for python:3.13-slim is made from this machine's CPython
3.13, and also serves as the pods' pause image. The archives are left in FOLDER.
"""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.object_store import TOOLS
from tests.packaging.interpreters import find_python
from tests.support import ROOT

IMAGE, PAUSE = "registry.example.com/srff-dask:1", "registry.example.com/pause:1"
BASE = "docker.io/library/python:3.13-slim"
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
# Wheels expect these libraries of any Linux.
SYSTEM_LIBRARIES = (
    *("libstdc++.so.6", "libgcc_s.so.1", "libz.so.1", "libpthread.so.0", "libdl.so.2"),
    *("librt.so.1", "libutil.so.1", "libresolv.so.2"),
)


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def make_base(root):
    """Fill a root file system with CPython, a shell, and the libraries that they load."""
    python = find_python("3.13")
    prefix = Path(output(python, "-c", "import sys; print(sys.base_prefix)").strip())
    library, unused = "lib/python3.13", ("test", "site-packages", "config-*", "*.opt-?.pyc")
    ignored = shutil.ignore_patterns(*unused)
    shutil.copytree(prefix / library, root / "usr/local" / library, ignore=ignored)
    for folder in "usr/local/bin", "tmp", "etc", "root":
        (root / folder).mkdir(parents=True)
    (root / "tmp").chmod(0o1777)
    (root / "etc/passwd").write_text("root:x:0:0::/root:/bin/sh\n")
    shutil.copy(prefix / "bin/python3.13", root / "usr/local/bin/python")
    programs = [prefix / "bin/python3.13", "/bin/sh", "/bin/sleep"]
    programs += (prefix / library / "lib-dynload").glob("*.so")
    known = dict(re.findall(r"(\S+) \(.*64.*\) => (\S+)", output("/sbin/ldconfig", "-p")))
    needed = {*re.findall(r"(/\S+) \(0x", output("ldd", *programs))}
    needed |= {known[name] for name in SYSTEM_LIBRARIES} | {"/bin/sh", "/bin/sleep", CERTIFICATES}
    for file in map(Path, needed):
        is_own = file.is_relative_to(prefix)
        target = root / "usr/lib" / file.name if is_own else root / file.relative_to("/")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)


def build(folder):
    with tempfile.TemporaryDirectory(prefix="srff-images-") as name:
        scratch = Path(name)
        make_base(scratch / "base/root")
        (scratch / "base/Dockerfile").write_text(
            "FROM scratch\nCOPY root /\n"
            f"ENV PATH=/usr/local/bin:/bin PIP_CERT={CERTIFICATES}\n"
            "RUN python -m ensurepip --default-pip\n"
            'CMD ["sleep", "infinity"]\n'
        )
        (scratch / "policy.json").write_text('{"default": [{"type": "insecureAcceptAnything"}]}')
        (scratch / "containers.conf").write_text(
            f'[engine]\nhelper_binaries_dir = ["{TOOLS}/debian/usr/lib/podman"]\n'
            f'[network]\nnetwork_config_dir = "{scratch}/networks"\n'
        )
        settings = {"CONTAINERS_CONF": f"{scratch}/containers.conf", "TMPDIR": name}
        policy = f"--signature-policy={scratch}/policy.json"

        def buildah(verb, *arguments):
            storage = f"--root={scratch}/storage", f"--runroot={scratch}/run"
            # In a mount namespace of its own, it leaves no mount behind however it ends.
            command = ["unshare", "--mount", TOOLS / "kubernetes/bin/buildah", *storage]
            command += ["--storage-driver=overlay", verb, policy, *arguments]
            subprocess.run(command, env=os.environ | settings, check=True)

        # pip needs the network, and nothing listens on it.
        options = "--isolation=chroot", "--network=host", "--pull=never"
        # buildah would otherwise ask for higher limits than this process may have.
        for name, limit in ("nofile", resource.RLIMIT_NOFILE), ("nproc", resource.RLIMIT_NPROC):
            options += ("--ulimit={}={}:{}".format(name, *resource.getrlimit(limit)),)
        buildah("build", *options, f"--tag={BASE}", scratch / "base")
        dockerfile = ROOT / "cluster/kubernetes/Dockerfile"
        buildah("build", *options, f"--tag={IMAGE}", f"--file={dockerfile}", ROOT)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for source, name, file in (BASE, PAUSE, "pause.tar"), (IMAGE, IMAGE, "srff-dask.tar"):
            buildah("push", "--quiet", source, f"docker-archive:{folder / file}:{name}")
            print(f"{file}: {(folder / file).stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    build(Path(sys.argv[1]).absolute())
