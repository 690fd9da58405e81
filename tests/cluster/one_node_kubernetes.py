"""A private Kubernetes of one node, with real pods, for use inside isolated.sh.

It runs without cgroups, so the limits of pods are not enforced. The machine's cgroups are read-only
here, and the sysctls that the kubelet sets are plain files mounted over the real ones.
"""

import json
import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.object_store import TOOLS
from tests.cluster.images import PAUSE
from tests.cluster.isolation import ADDRESS, daemon, shell
from tests.support import wait_until

PROGRAMS = f"{TOOLS}/kubernetes/bin", f"{TOOLS}/debian/usr/bin"
SOCKET = "/run/containerd/containerd.sock"
_KUBELET_SYSCTLS = (
    "vm/overcommit_memory vm/panic_on_oom kernel/panic kernel/panic_on_oops "
    "kernel/keys/root_maxkeys kernel/keys/root_maxbytes"
)
_CONFINE = f"""
ip address add {ADDRESS}/32 dev lo
for folder in /run /var/log /var/lib; do mount -t tmpfs tmpfs $folder; done
for name in {_KUBELET_SYSCTLS}; do
    [ -e /proc/sys/$name ] || continue
    cat /proc/sys/$name >/run/${{name//\\//.}}
    mount --bind /run/${{name//\\//.}} /proc/sys/$name
done
# crun takes no mixture of the two versions of cgroups.
if mountpoint -q /sys/fs/cgroup/unified; then umount /sys/fs/cgroup/unified; fi
for point in $(findmnt --list --noheadings --submounts --output TARGET /sys/fs/cgroup); do
    mount -o remount,bind,ro $point
done
"""
_CONTAINERD = """\
version = 2
root = "{folder}/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{pause}"
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true
cni = {{bin_dir = "{tools}/debian/usr/lib/cni", conf_dir = "{folder}/cni"}}
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = {{BinaryName = "{folder}/crun"}}
"""


class Kubernetes:
    def __init__(self, folder, stack):
        self._folder, self._stack, self._daemons = folder, stack, {}
        path = os.pathsep.join([*PROGRAMS, os.environ["PATH"]])
        self.environment = os.environ | {"PATH": path, "HOME": str(folder)}
        self.environment["KUBECONFIG"] = str(folder / "kubeconfig")

    def kubectl(self, *arguments, check=True):
        done = subprocess.run(
            ["kubectl", *map(str, arguments)], env=self.environment, capture_output=True, text=True
        )
        assert not check or done.returncode == 0, done.stderr
        return done.stdout

    def objects(self, kind, *filters):
        return json.loads(self.kubectl("get", kind, *filters, "--output=json"))["items"]

    def start(self, program, *arguments):
        running = daemon(
            [program, *arguments], self._folder / f"{program}.log", env=self.environment
        )
        self._daemons[program] = self._stack.enter_context(running), arguments

    def restart_api_server(self):
        process, arguments = self._daemons["kube-apiserver"]
        process.kill()
        process.wait()
        self.start("kube-apiserver", *arguments)
        self.wait_for("get", "--raw=/readyz", answer="ok")

    def wait_for(self, *arguments, answer):
        def has_answered():
            for program, (process, _) in self._daemons.items():
                assert process.poll() is None, (self._folder / f"{program}.log").read_text()[-3000:]
            return answer in self.kubectl(*arguments, check=False).split()

        wait_until(has_answered)


def _start_control_plane(cluster, folder):
    token, key = secrets.token_hex(), folder / "accounts.key"
    shell(f"openssl genrsa -out {key} 2048")
    (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    server = {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": True}
    configuration = {
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(configuration))
    cluster.start("etcd", f"--data-dir={folder}/etcd", "--unsafe-no-fsync")
    cluster.start(
        "kube-apiserver",
        "--etcd-servers=http://127.0.0.1:2379",
        "--bind-address=127.0.0.1",
        f"--advertise-address={ADDRESS}",
        f"--cert-dir={folder}/certificates",
        f"--token-auth-file={folder}/tokens",
        "--authorization-mode=RBAC",
        "--service-cluster-ip-range=10.202.0.0/24",
        "--service-account-issuer=https://kubernetes.default.svc",
        f"--service-account-key-file={key}",
        f"--service-account-signing-key-file={key}",
        "--kubelet-preferred-address-types=InternalIP",
    )
    cluster.wait_for("get", "--raw=/readyz", answer="ok")
    common = f"--kubeconfig={folder}/kubeconfig", "--leader-elect=false", "--secure-port=0"
    controllers = "job,cronjob,serviceaccount,garbagecollector,ttl-after-finished,nodelifecycle"
    cluster.start("kube-controller-manager", *common, f"--controllers={controllers}")
    cluster.start("kube-scheduler", *common)


def _start_node(cluster, folder):
    (folder / "crun").write_text('#!/bin/sh\nexec crun --cgroup-manager=disabled "$@"\n')
    (folder / "crun").chmod(0o755)
    (folder / "cni").mkdir()
    addresses = {"type": "host-local", "subnet": "10.201.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}
    network = {
        "cniVersion": "1.0.0",
        "name": "pods",
        "plugins": [{"type": "ptp", "ipam": addresses}],
    }
    (folder / "cni/pods.conflist").write_text(json.dumps(network))
    settings = _CONTAINERD.format(folder=folder, tools=TOOLS, pause=PAUSE)
    (folder / "containerd.toml").write_text(settings)
    cluster.start("containerd", f"--config={folder}/containerd.toml")
    wait_until(Path(SOCKET).exists)
    for archive in "pause.tar", "srff-dask.tar":
        shell(f"{PROGRAMS[1]}/ctr --namespace=k8s.io images import {TOOLS}/images/{archive}")
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "address": ADDRESS,
        "containerRuntimeEndpoint": f"unix://{SOCKET}",
        "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
        "authorization": {"mode": "AlwaysAllow"},
        "cgroupsPerQOS": False,
        "enforceNodeAllocatable": [],
        "failSwapOn": False,
        "makeIPTablesUtilChains": False,
        "featureGates": {"KubeletInUserNamespace": True},
        "evictionHard": {"memory.available": "1Mi"},
        "imageGCHighThresholdPercent": 100,
        "volumePluginDir": f"{folder}/volume-plugins",
        "resolvConf": "",
    }
    (folder / "kubelet.json").write_text(json.dumps(kubelet))
    cluster.start(
        "kubelet",
        f"--config={folder}/kubelet.json",
        f"--kubeconfig={folder}/kubeconfig",
        f"--root-dir={folder}/kubelet",
        f"--node-ip={ADDRESS}",
        "--hostname-override=node",
    )
    cluster.wait_for("get", "nodes", answer="Ready")
    cluster.wait_for("get", "serviceaccounts", answer="default")


@contextmanager
def kubernetes(folder):
    shell(_CONFINE)
    with ExitStack() as stack:
        cluster = Kubernetes(folder, stack)
        _start_control_plane(cluster, folder)
        _start_node(cluster, folder)
        yield cluster
