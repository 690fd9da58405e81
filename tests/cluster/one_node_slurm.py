"""A private SLURM of one node: its own configuration, state and munge key, on loopback."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

_CONFIGURATION = """\
ClusterName=srff
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
KillWait=10
NodeName={host} NodeAddr={address} CPUs=4 RealMemory=8192
PartitionName=main Nodes={host} Default=YES State=UP
"""


@dataclass(frozen=True)
class Slurm:
    environment: dict
    daemons: list

    def run(self, *command, **options):
        done = subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=60, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def states(self, *filters):
        """The state of each job or array task so far, by its id."""
        listing = self.run("squeue", "--noheader", "--array", "-t", "all", "-o", "%i %T", *filters)
        return dict(map(str.split, listing.splitlines()))

    def wait_until_idle(self):
        wait_until(lambda: not self.run("squeue", "--noheader"), "an empty queue")

    def cancel_all(self):
        self.run("scancel", "--partition=main")
        self.wait_until_idle()


def wait_until(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.25)
    return value


def assert_listens_on_loopback_only(pids):
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections("tcp")]
    addresses = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    assert addresses
    assert all(ipaddress.ip_address(address).is_loopback for address in addresses), addresses


@contextmanager
def one_node_slurm():
    # SLURM listens either everywhere or on the address of the host's name.
    address = socket.gethostbyname(socket.gethostname())
    assert ipaddress.ip_address(address).is_loopback, (
        f"this host's name resolves to {address}, where SLURM would listen; "
        "map it to a loopback address in /etc/hosts"
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="srff-slurm-")))
        slurm = Slurm(_configure(folder, address), [])

        def start(name, *arguments):
            program = shutil.which(name, path=slurm.environment["PATH"])
            assert program, f"{name} is not installed; `make slurm-test` installs it"
            daemon = subprocess.Popen(
                [program, *arguments], env=slurm.environment, cwd=folder, start_new_session=True
            )
            stack.callback(_stop, daemon)
            slurm.daemons.append(daemon.pid)

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, "munged", 30)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: slurm.run("sinfo", "-h", "-o", "%T").strip() == "idle", "the node", 60)
        stack.callback(slurm.cancel_all)
        assert_listens_on_loopback_only(slurm.daemons)
        yield slurm


def _configure(folder, address):
    """Write the files, and return an environment in which SLURM's commands know no others."""
    folder.chmod(0o755)  # munged insists that its socket can be reached
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    with socket.create_server((address, 0)) as one, socket.create_server((address, 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    (folder / "slurm.conf").write_text(
        _CONFIGURATION.format(host=host, address=address, ports=ports, user=user, folder=folder)
    )
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    foreign = "SLURM_", "SBATCH_", "SCANCEL_", "SQUEUE_", "SINFO_"
    environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
    path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    return environment | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(20)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()
