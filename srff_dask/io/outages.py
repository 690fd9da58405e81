"""This module repeats a request to an object store until an outage is over."""

import random
import socket
import time
from collections.abc import Callable
from typing import Any, TypeVar

from srff_dask.errors import SrffError

OUTAGE_TIMEOUT_SETTING = "srff.outage-timeout"
# Retries outlast an outage of a minute, with room for the requests that hung when it began.
_DEFAULT_OUTAGE_SECONDS = 90.0
# A server that has never answered is more likely to be mistyped than to be down.
_FIRST_CONTACT_SECONDS = 5.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 3.0

# The errors of botocore, aiohttp and Azure's client are known by name, since each is optional.
_BROKEN_CONNECTION = {
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseParserError",
    "ClientConnectionError",
    "ClientPayloadError",
    "ServiceRequestError",
    "ServiceResponseError",
}
_TRY_AGAIN_STATUSES = {408, 429, 500, 502, 503, 504}
# S3 gives these with the status 400, or for single keys inside an answer with the status 200.
TRY_AGAIN_CODES = {
    "InternalError",
    "SlowDown",
    "ServiceUnavailable",
    "RequestTimeout",
    "OperationAborted",
    "IncompleteBody",
    "BadDigest",
    "XAmzContentSHA256Mismatch",
}

# These are the servers that have answered this process, as `Location.server` names them.
_ANSWERED: set[str] = set()

Result = TypeVar("Result")


def duration_setting(name: str) -> float | None:
    """Return the seconds in a Dask setting such as "90s" or "2h", or None if it is unset."""
    import dask
    from dask.utils import parse_timedelta

    if (setting := dask.config.get(name, None)) is None:
        return None
    try:
        if (seconds := float(parse_timedelta(setting))) >= 0:
            return seconds
    except (KeyError, ValueError, TypeError, IndexError):
        pass
    raise SrffError(f"{name} must be a duration such as 90s or 2h; got {setting!r}")


def outage_timeout(server: str) -> float:
    """Return for how many seconds a request to this server is repeated."""
    if (seconds := duration_setting(OUTAGE_TIMEOUT_SETTING)) is not None:
        return seconds
    return _DEFAULT_OUTAGE_SECONDS if server in _ANSWERED else _FIRST_CONTACT_SECONDS


def is_transient(error: BaseException | None) -> bool:
    """Return whether the same request may succeed later, unlike one that was refused."""
    if error is None or isinstance(error, SrffError):
        return False
    names = {kind.__name__ for kind in type(error).__mro__}
    if any("SSL" in name for name in names) and "CERTIFICATE" in str(error).upper():
        return False
    if names & _BROKEN_CONNECTION or isinstance(error, TimeoutError | socket.gaierror):
        return True
    code = _boto_answer(error).get("Error", {}).get("Code")
    is_busy = http_status(error) in _TRY_AGAIN_STATUSES or code in TRY_AGAIN_CODES
    return is_busy or is_transient(error.__cause__)


def http_status(error: BaseException | None) -> int | None:
    """Return the status of the answer behind an error of S3's, Azure's or Google's client."""
    if error is None:
        return None
    statuses = [_boto_answer(error).get("ResponseMetadata", {}).get("HTTPStatusCode")]
    statuses += [getattr(error, name, None) for name in ("status", "status_code", "code")]
    return next((s for s in statuses if isinstance(s, int)), None) or http_status(error.__cause__)


def _boto_answer(error: BaseException) -> dict[str, Any]:
    return answer if isinstance(answer := getattr(error, "response", None), dict) else {}


class _Backoff:
    """A `_Backoff` chooses the growing pauses between the attempts at one request."""

    def __init__(self, server: str, timeout: float | None = None) -> None:
        self._server, self._timeout, self._pause = server, timeout, _FIRST_PAUSE_SECONDS
        self._start = self._attempt_start = time.monotonic()

    def pause_after(self, error: Exception) -> float:
        """Return the seconds to wait before the next attempt, or raise if there is to be none."""
        if not is_transient(error):
            raise error
        now = time.monotonic()
        timeout = outage_timeout(self._server) if self._timeout is None else self._timeout
        # A timeout shows only that the server was down when the attempt began, so the time that the
        # attempt hung does not count towards giving up.
        last_known = self._attempt_start if "Timeout" in type(error).__name__ else now
        if last_known - self._start >= timeout:
            raise OSError(
                f"it has not answered for {now - self._start:.0f} s "
                f"({getattr(error, 'strerror', None) or str(error) or type(error).__name__}), and "
                f"the Dask setting {OUTAGE_TIMEOUT_SETTING} says how long to wait"
            )
        # Random pauses keep many workers from coming back at the same moment.
        pause = self._pause * random.SystemRandom().uniform(0.5, 1)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        self._attempt_start = now + pause
        return pause


def riding_out(request: Callable[[], Result], server: str, timeout: float | None = None) -> Result:
    """Return the request's result, and repeat it while it fails in a way that may pass.

    That goes on for `timeout` seconds, or by default for as long as the Dask setting says.
    """
    backoff = _Backoff(server, timeout)
    while True:
        try:
            result = request()
        except Exception as error:
            time.sleep(backoff.pause_after(error))
        else:
            _ANSWERED.add(server)
            return result


def make_patient(s3: Any, server: str) -> None:
    """Patch an s3fs file system so that it repeats each of its requests as `riding_out` does."""
    import asyncio

    async def call_patiently(*arguments: Any, **request: Any) -> Any:
        backoff = _Backoff(server)
        while True:
            try:
                answer = await type(s3)._call_s3(s3, *arguments, **request)
            except Exception as error:
                await asyncio.sleep(backoff.pause_after(error))
            else:
                _ANSWERED.add(server)
                return answer

    s3._call_s3 = call_patiently
