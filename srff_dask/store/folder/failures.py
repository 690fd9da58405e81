"""Failures of the storage, as short messages without credentials."""

from collections.abc import Iterator
from contextlib import contextmanager

from srff_dask.errors import SrffError
from srff_dask.locations import Location


@contextmanager
def explained(place: Location, action: str, kind: type[Exception] = OSError) -> Iterator[None]:
    try:
        yield
    except SrffError:
        raise
    except kind as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise SrffError(
            f"cannot {action} {place}: {place.redact(cause)}; mend that, then run again"
        ) from None
