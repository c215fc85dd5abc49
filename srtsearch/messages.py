"""The log, through which everything but results reaches the user."""

import logging
from collections.abc import Sequence

log = logging.getLogger("srtsearch")


def tell_notes(band: str, notes: Sequence[str]) -> None:
    for note in notes:
        log.warning("%s: %s", band, note, extra={"label": "note"})
