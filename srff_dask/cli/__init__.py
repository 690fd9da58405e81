"""This package is the command line. Commands import the library late, so that help is instant."""

import atexit
import gc
import os
import sys
from typing import Any

import click

from srff_dask._version import __version__
from srff_dask.cli.accuracy import compare, error
from srff_dask.cli.drift import drift, reference
from srff_dask.cli.featurize import featurize, finalize, init, work
from srff_dask.cli.info import info
from srff_dask.cli.models import predict, train, update
from srff_dask.cli.stores import export, status, verify

# The garbage collector runs only after this many allocations. Imports make many objects and no
# garbage, and at the default threshold collections take a fifth of a short command's time.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 500_000
# OpenBLAS's idle threads busy-wait for 2 to this power of CPU cycles, also on import, and so take a
# core from the thread that parses the input. 22 is about a millisecond; the default is 28.
_BLAS_SPIN_EXPONENT = "22"


def _prepare_fresh_process() -> None:
    """Change process-wide settings for a command. Dask must not have been imported yet."""
    # This package builds Dask arrays from task graphs of its own, which Dask's experimental query
    # planning does not allow. Local worker processes inherit the variable.
    os.environ["DASK_ARRAY__QUERY_PLANNING"] = "False"
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _BLAS_SPIN_EXPONENT)
    # None makes the import fail. dask.array copes with that, and starts a tenth of a second sooner.
    sys.modules.setdefault("scipy.fftpack", None)  # type: ignore[arg-type]
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # This skips the last collection, at exit.


class _InGivenOrder(click.Group):
    """This group lists its commands in the order given, and tunes a fresh process for speed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *arguments: Any, **options: Any) -> Any:
        if "dask" not in sys.modules:
            _prepare_fresh_process()
        # On Windows click would expand a glob itself, even a quoted one.
        return super().main(*arguments, **{"windows_expand_args": False, **options})


@click.group(
    cls=_InGivenOrder,
    commands=[
        featurize,
        train,
        predict,
        update,
        reference,
        drift,
        init,
        work,
        finalize,
        status,
        verify,
        info,
        export,
        error,
        compare,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="srff-dask")
def main() -> None:
    """Features whose inner products approximate a kernel, and models and drift tests on them.

    Exit status: 0 done, 1 failed or unfinished, 2 wrong usage.

    \b
    Example:
      srff-dask featurize data.npy features.zarr
    """
