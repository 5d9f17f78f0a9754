"""Tells why an ingest failed, in words that are safe to print and store."""

import logging
from pathlib import Path

from refgrid.core.errors import InputError, RefgridError, UsageError
from refgrid.core.redact import redact

log = logging.getLogger(__name__)


class SchedulerError(RefgridError):
    """The Dask cluster cannot be reached, or cannot run refgrid. No file is at fault."""


def explain(error: Exception, location: str | None = None) -> str:
    """Why a file failed. Readers of damaged files raise every kind of error."""
    log.debug("", exc_info=error)
    if isinstance(error, InputError | UsageError):
        return printable(str(error))
    if isinstance(error, UnicodeEncodeError) and "surrogate" in error.reason:
        return "its path is not in UTF-8, which the readers need. Rename it."
    if isinstance(error, OSError):
        other = (
            error.filename
            and location
            and Path(str(error.filename)).absolute() != Path(location).absolute()
        )
        subject = f"it needs {error.filename}, which" if other else "it"
        return printable(
            f"{subject} cannot be read ({error.strerror or error}). "
            "Check the file and its permissions."
        )
    return printable(
        f"unexpected {error!r}. Check that the file is whole; --debug shows where it arose."
    )


def printable(text: str) -> str:
    """The text without passwords, and with NUL and any bytes that are not UTF-8 spelt out."""
    spelt = text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return redact(spelt.replace("\0", r"\x00"))
