"""This module gives every command --json, exit statuses, one-line failures and a cluster."""

import io
import json
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from srff_dask.errors import SrffError, SrffWarning, import_extra
from srff_dask.io.disk import replacing
from srff_dask.io.locations import redact

_PLOT_SUFFIXES = ".png", ".svg", ".pdf"
# If it is set to anything, this variable lets a failure's traceback through.
_DEBUG_VARIABLE = "SRFF_DEBUG"
# click quotes an unexpected argument in its error. That may be a NAME=VALUE whose --storage-option
# was forgotten, so the value, which may be a secret, is masked.
_STRAY_SETTING = re.compile(r"(?<=[a-z_]{3})=\S+")
# These are all control characters but the newline, and the surrogates, which cannot be encoded.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")

# --workers may be this large on any machine. Each takes a second to start, and over 100 MB.
_WORKERS_ALWAYS_ALLOWED = 64
# A larger machine allows this many for each CPU. More would only wait for one.
_WORKERS_PER_CPU = 4


@dataclass(frozen=True)
class Report:
    """A `Report` is a command's result: `values` are printed with --json, and `lines` without it.

    With a `failure` message the exit status is 1. Without one it is `exit_status`, by which a
    script can tell a finding, such as drift, from a failure.
    """

    values: Mapping[str, Any]
    lines: Sequence[str]
    failure: str | None = None
    exit_status: int = 0


class Command(click.Command):
    """A `Command` prints the `Report` that its function returns, or else the failure."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        explanation = "Print one JSON object on standard output."
        self.params.append(click.Option(["--json", "as_json"], is_flag=True, help=explanation))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # On Windows, redirected output uses a code page that may lack a path's characters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        with _usage_errors_as_json("--json" in args):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        as_json = ctx.params.pop("as_json")
        sigterm_as_ctrl_c = _signal_handler(signal.SIGTERM, signal.default_int_handler)
        try:
            with _usage_errors_as_json(as_json), sigterm_as_ctrl_c, _plain_warnings():
                report = super().invoke(ctx)
        except click.ClickException:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get(_DEBUG_VARIABLE):
                raise
            options = ctx.params.get("storage_options")
            failure = redact(_explanation(error), options)
            if ctx.params.get("overwrite") and not isinstance(error, SrffError):
                failure += (
                    "; to keep the chunks already written, leave out --overwrite, unless the store "
                    "is partitioned and still has its old rows"
                )
            report = Report({}, (), failure)
        if as_json:
            outcome = {"error": report.failure} if report.failure else {}
            click.echo(json.dumps({**report.values, **outcome}))
        elif report.lines:
            click.echo(_printable("\n".join(report.lines)))
        if report.failure:
            note(f"Error: {report.failure}")
            ctx.exit(1)
        ctx.exit(report.exit_status)


def note(text: str) -> None:
    """Print the text on standard error as one line, with any line breaks escaped."""
    click.echo(_printable(text).replace("\n", "\\n"), err=True)


def _printable(text: str) -> str:
    """Return the text with control characters other than newline escaped, for a terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], text)


def _explanation(error: BaseException) -> str:
    """Return the message that a command prints in place of a traceback."""
    if isinstance(error, SrffError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; run the command again"
    if isinstance(error, MemoryError):
        return "out of memory; ask for fewer features, or run with more memory"
    cause = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {cause} (set {_DEBUG_VARIABLE}=1 to see where)"


@contextmanager
def _usage_errors_as_json(as_json: bool) -> Iterator[None]:
    """Mask secrets in a usage error and raise it again. If `as_json`, also print it as JSON."""
    try:
        yield
    except click.UsageError as error:
        message = _STRAY_SETTING.sub("=***", redact(error.format_message()))
        if as_json:
            click.echo(json.dumps({"error": message}))
        raise click.UsageError(_printable(message), error.ctx) from None


@contextmanager
def _signal_handler(number: int, handler: Any) -> Iterator[None]:
    """Set a signal's handler inside the context. Outside the main thread this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning as one line on standard error, without secrets or a source location."""
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("default", SrffWarning)
            # Advice on building graphs is nothing that the user of a command can follow.
            warnings.filterwarnings("ignore", "Sending large graph")
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {redact(str(message))}")
        yield


@dataclass(frozen=True)
class Cluster:
    """A `Cluster` says where a command's tasks run. With no option, they run on threads."""

    workers: int | None
    scheduler: str | None
    scheduler_file: str | None
    worker_timeout: str | None

    def __post_init__(self) -> None:
        if sum(map(bool, (self.workers, self.scheduler, self.scheduler_file))) > 1:
            raise click.UsageError("give only one of --workers, --scheduler and --scheduler-file")
        most = max(_WORKERS_ALWAYS_ALLOWED, _WORKERS_PER_CPU * (os.cpu_count() or 1))
        if (self.workers or 0) > most:
            raise click.UsageError(
                f"--workers starts processes on this machine, which takes at most {most:,}; "
                "for more, start a cluster and give --scheduler"
            )

    @contextmanager
    def connected(self, dry_run: bool = False) -> Iterator[None]:
        """Run tasks on the cluster inside the context.

        A dry run starts no local workers. It only tells Dask how many threads they would have.
        """
        if not (self.workers or self.scheduler or self.scheduler_file):
            yield
            return
        import dask

        from srff_dask.execution import cluster

        if self.workers and dry_run:
            with dask.config.set(num_workers=self.workers * cluster.threads_each(self.workers)):
                yield
            return
        with ExitStack() as stack:
            if self.worker_timeout:
                setting = {cluster.WORKER_TIMEOUT_SETTING: self.worker_timeout}
                stack.enter_context(dask.config.set(setting))
            # Logging is off until the context ends, since the command reports a failure itself.
            stack.callback(logging.disable, logging.root.manager.disable)
            logging.disable()
            if self.workers:
                # Workers inherit the handler and ignore Ctrl-C, so the command stops them quietly.
                with _signal_handler(signal.SIGINT, signal.SIG_IGN):
                    stack.enter_context(cluster.local_client(self.workers))
            else:
                stack.enter_context(cluster.remote_client(self.scheduler, self.scheduler_file))
            yield


def checked_plot_path(name: str) -> Path:
    """Return the path for --plot, checked now so that a bad one does not fail after the work."""
    path = Path(name).expanduser()
    if "://" in name:
        problem = "give a local file"
    elif path.suffix.lower() not in _PLOT_SUFFIXES:
        problem = f"the name must end in one of {', '.join(_PLOT_SUFFIXES)}"
    elif not path.parent.is_dir():
        problem = f"there is no folder {path.parent}; create it first"
    else:
        import_extra("matplotlib", "plot", "--plot")
        return path
    raise click.BadParameter(problem, param_hint="--plot")


def save_plot(figure: Any, path: Path) -> None:
    """Write the plot whole or not at all, so that a full disk leaves an earlier one as it was."""
    try:
        with replacing(str(path)) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
    except OSError as error:
        raise SrffError(
            f"cannot write the plot to {path} ({error.strerror}); choose another file"
        ) from None
