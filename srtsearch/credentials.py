"""Keeping the secrets of a tracking URI out of files and messages."""

import re
from urllib.parse import unquote


def redacted(uri: str) -> str:
    """The URI without its user, password and query."""
    return re.sub(r"(?s)\?.*", "", re.sub(r"(?s)(^|(?<=://))(?![^/]*://|/).*@", "", uri, count=1))


def scrubbed(message: str, uri: str) -> str:
    """A library's message, without whatever `redacted` would take out of the URI."""
    message = message.replace(uri, redacted(uri))
    user = uri.partition("://")[2].rpartition("@")[0]
    secrets = [user.partition(":")[2] or user, *re.findall(r"[?&][^=&]*=([^&]+)", uri)]
    for secret in filter(None, secrets):
        message = message.replace(secret, "***").replace(unquote(secret), "***")
    return message
