"""One range of a remote file's bytes, asked for until it comes whole or plainly will not.

The requests are GDAL's, so its settings for proxies, logins and cloud credentials all apply.
"""

import ctypes
import os
import random
import re
import tempfile
import threading
import time
from contextlib import suppress
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_void_p
from email.utils import parsedate_to_datetime
from itertools import count
from typing import IO, NamedTuple

from refgrid.core.errors import InputError
from refgrid.core.redact import redact
from refgrid.read.files import libgdal

_LONGEST_WAIT = 120  # seconds
_IN_MEMORY = 1 << 24
_HTTP = re.compile(r"/vsicurl(?:_streaming)?/(https?://.*)", re.S)
_STATUS = re.compile(r"HTTP (?:error|response) code[^:]*: (\d{3})")
_CLOUD_REFUSALS = range(6, 11)  # GDAL's numbers for no such object or bucket, and no access
# curl's numbers for a host that is unknown, refuses or stalls, and for a bad certificate.
_UNREACHABLE = (3, 5, 6, 7, 28, 47, 60)
_WRITE = ctypes.CFUNCTYPE(c_size_t, c_void_p, c_size_t, c_size_t, c_void_p)


class MissingFileError(InputError):
    """The server has answered that there is no such file, or none for us."""


class Version(NamedTuple):
    """Differs once a file has changed."""

    size: int
    etag: str = ""
    modified: str = ""


class Reply(NamedTuple):
    body: IO[bytes]  # to be closed by the caller
    start: int  # 0, with the whole file, if the server knows no ranges
    version: Version


class _TransientError(Exception):
    def __init__(self, cause: str, wait: float = 0, unreachable: bool = False) -> None:
        super().__init__(cause)
        self.wait, self.unreachable = wait, unreachable


class _HttpResult(ctypes.Structure):
    _fields_ = (
        ("curl_status", c_int),
        ("content_type", c_char_p),
        ("error", c_char_p),
        ("length", c_int),
        ("allocated", c_int),
        ("data", c_void_p),
        ("headers", POINTER(c_char_p)),
    )


def fetch(path: str, start: int, stop: int, known: Version | None = None) -> Reply:
    """The bytes from `start` up to `stop` or the file's end, of the version that is `known`."""
    retries = int(float(libgdal.setting("GDAL_HTTP_MAX_RETRY") or 0))
    delay = float(libgdal.setting("GDAL_HTTP_RETRY_DELAY") or 0)
    url = _HTTP.fullmatch(path)
    for attempt in count():
        try:
            reply = _http(url[1], start, stop) if url else _cloud(path, start, stop, known)
            break
        except _TransientError as error:
            allowed = min(retries, 1) if error.unreachable else retries
            if attempt >= allowed or error.wait > _LONGEST_WAIT:
                tries = f", in {attempt + 1} tries" if attempt else ""
                raise InputError(
                    f"its server did not deliver it ({error}{tries}). Check the address, or try "
                    "again later."
                ) from None
            backed_off = min(delay * 2**attempt * random.uniform(1, 1.25), _LONGEST_WAIT)
            time.sleep(max(backed_off, error.wait))
    if known and reply.version != known:
        reply.body.close()
        raise _changed()
    return reply


def _changed() -> InputError:
    return InputError("it changed on its server while it was being read. Try again.")


def _missing(cause: str) -> MissingFileError:
    return MissingFileError(
        f"it cannot be opened ({cause}). Check the address, and your access to it."
    )


def _is_refusal(status: int) -> bool:
    return 400 <= status < 500 and status not in (408, 425, 429)


def _http(url: str, start: int, stop: int) -> Reply:
    body = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
    try:
        curl_status, error, headers = _get(url, f"Range: bytes={start}-{stop - 1}", body)
        status = int(found[1]) if (found := _STATUS.search(error)) else 0
        if status == 416:
            return Reply(tempfile.SpooledTemporaryFile(), 0, Version(0))
        if _is_refusal(status):
            raise _missing(f"HTTP {status}")
        if status:
            raise _TransientError(f"HTTP {status}", _seconds(headers.get("retry-after", "")))
        if curl_status or error:
            raise _TransientError(redact(error), unreachable=curl_status in _UNREACHABLE)
        first, size = 0, body.tell()
        if "content-range" in headers:
            sent = re.search(r"(\d+)-(\d+)/(\d+)", headers["content-range"])
            if not sent:
                raise _TransientError("it does not say how long the file is", unreachable=True)
            first, last, size = map(int, sent.groups())
            # A server may send less than was asked for, but not less than it says.
            if first + body.tell() != last + 1 or not first <= start <= last:
                raise _TransientError("it sent other bytes than were asked for")
    except BaseException:
        body.close()
        raise
    body.seek(0)
    etag = headers.get("etag", "").removeprefix("W/")
    return Reply(body, first, Version(size, etag, "" if etag else headers.get("last-modified", "")))


def _get(url: str, header: str, body: IO[bytes]) -> tuple[int, str, dict[str, str]]:
    """Write a reply into `body`. Returns curl's status, any error, and the reply's headers."""
    raised: list[BaseException] = []

    def write(data: int, size: int, items: int, _: int) -> int:
        try:
            return body.write(ctypes.string_at(data, size * items))
        except BaseException as error:
            raised.append(error)
            return 0

    # Each thread keeps its connections open.
    session = f"PERSISTENT=refgrid-{os.getpid()}-{threading.get_ident()}"
    options = (c_char_p * 4)(
        session.encode(), f"HEADERS={_with_header(header)}".encode(), b"MAX_RETRY=0", None
    )
    callback, address = _WRITE(write), os.fsencode(url.replace(" ", "%20"))
    with libgdal.quiet(CPL_CURL_GZIP="NO") as gdal:
        pointer = gdal.CPLHTTPFetchEx(address, options, None, None, callback, None)
        if not pointer:
            return 3, libgdal.last_error(), {}
        result = _HttpResult.from_address(pointer)
        answer = result.curl_status, (result.error or b"").decode(errors="replace")
        headers = _by_name(libgdal.strings(result.headers))
        gdal.CPLHTTPDestroyResult(pointer)
    if raised:
        raise raised[0]
    return *answer, headers


def _with_header(header: str) -> str:
    """The user's own headers and one more, as GDAL takes them."""
    own = libgdal.setting("GDAL_HTTP_HEADERS")
    lines = own.split("\r\n") if "\r\n" in own else re.split(r',\s*(?="?[\w-]+:)', own)
    lines = [line[1:-1] if line.startswith('"') else line for line in lines if line]
    return "".join(f"{line}\r\n" for line in (*lines, header))


def _by_name(headers: list[str]) -> dict[str, str]:
    pairs = (header.partition("=") for header in headers)
    return {name.lower(): value.strip() for name, _, value in pairs}


def _seconds(retry_after: str) -> float:
    with suppress(ValueError):
        return float(retry_after)
    with suppress(ValueError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0


def _cloud(path: str, start: int, stop: int, known: Version | None) -> Reply:
    """Through GDAL's own file system, which signs the requests but hides the replies."""
    settings = {"GDAL_HTTP_MAX_RETRY": "0", "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
    version = known or _cloud_version(path, settings)
    wanted = max(min(stop, version.size) - start, 0)
    buffer, got = ctypes.create_string_buffer(wanted), 0
    is_tied = version.etag and path.startswith(("/vsis3/", "/vsigs/"))
    tie = {"GDAL_HTTP_HEADERS": _with_header(f"If-Match: {version.etag}")} if is_tied else {}
    with libgdal.quiet(**settings, **tie) as gdal:
        if handle := gdal.VSIFOpenExL(os.fsencode(path), b"rb", 1):
            gdal.VSIFSeekL(handle, start, os.SEEK_SET)
            got = gdal.VSIFReadL(buffer, 1, wanted, handle)
            gdal.VSIFCloseL(handle)
        cause = libgdal.last_error()
    if got < wanted:
        if _cloud_version(path, settings) != version:
            raise _changed()
        raise _TransientError(cause or "the reply broke off", unreachable=_is_unreachable(cause))
    body = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
    body.write(buffer.raw)
    body.seek(0)
    return Reply(body, start, version)


def _cloud_version(path: str, settings: dict[str, str]) -> Version:
    name = os.fsencode(path)
    with libgdal.quiet(**settings) as gdal:
        # GDAL remembers failures and short replies as if they were the file.
        gdal.VSICurlPartialClearCache(name)
        found = gdal.VSIGetFileMetadata(name, b"HEADERS", None)
        headers = _by_name(libgdal.strings(found))
        gdal.CSLDestroy(found)
        if handle := gdal.VSIFOpenExL(name, b"rb", 1):
            gdal.VSIFSeekL(handle, 0, os.SEEK_END)
            size = int(gdal.VSIFTellL(handle))
            gdal.VSIFCloseL(handle)
            return Version(size, headers.get("etag", ""))
        cause, status = libgdal.last_error(), gdal.VSIGetLastErrorNo()
    found = _STATUS.search(cause)
    is_absent = not cause or re.search(r"\b550\b|not exist", cause)
    if status in _CLOUD_REFUSALS or (_is_refusal(int(found[1])) if found else is_absent):
        raise _missing(cause or "no such file")
    raise _TransientError(cause, unreachable=_is_unreachable(cause))


def _is_unreachable(cause: str) -> bool:
    return bool(re.search(r"too slow|timed out|resolve|connect to", cause, re.I))
