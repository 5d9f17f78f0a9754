"""Keeps passwords out of everything that refgrid prints or stores."""

import re

_IN_URL = re.compile(r"(://[^\s:/@]*:)\S*@")
_AS_SETTING = re.compile(r"(password\s*=\s*)('(?:[^'\\]|\\.)*'|[^\s&]+)", re.IGNORECASE)


def redact(text: str) -> str:
    """The text with the passwords of URLs and connection strings starred out."""
    return _AS_SETTING.sub(r"\1***", _IN_URL.sub(r"\1***@", text))


def without_password(url: str) -> str:
    """A URL or connection string that still works, given PGPASSWORD or a password file."""
    bare = _IN_URL.sub(lambda match: match[1][:-1] + "@", url)
    return re.sub(_AS_SETTING.pattern + "&?", "", bare, flags=re.IGNORECASE).rstrip("?& ")
