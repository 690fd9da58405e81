"""Finding the Python versions that the package must install on."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path


def find_python(version):
    """The first interpreter of this version among PYTHONS, then on PATH, then in pyenv."""
    named = shlex.split(os.environ.get("PYTHONS", ""))
    for candidate in named:
        if _version_of(candidate) is None:
            raise LookupError(f"PYTHONS names {candidate}, which is not a Python that runs")
    for candidate in [*named, f"python{version}", *_in_pyenv(version)]:
        if _version_of(candidate) == version:
            return os.path.abspath(shutil.which(candidate))
    raise LookupError(
        f"there is no Python {version} in PYTHONS, on PATH or in pyenv; install it, or run "
        f"make package-test PYTHONS=/path/to/python{version}"
    )


def _in_pyenv(version):
    prefix = _output("pyenv", "prefix", version)
    return [str(Path(prefix, "bin", "python"))] if prefix else []


def _version_of(candidate):
    # Asked rather than read off the name, since pyenv's shims exist for inactive versions too.
    return _output(candidate, "-c", "import sys; print(*sys.version_info[:2], sep='.')")


def _output(*command):
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return None
