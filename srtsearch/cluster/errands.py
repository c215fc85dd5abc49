"""Work on the driver's files, done by a worker that need not share its disk.

The worker reads a file where it lies if it sees the same one there, and otherwise asks for it.
It writes to a copy of the sweep's folder, and the driver then makes the same changes.
"""

import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray

from srtsearch.disk import DriversDisk, reading_from
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.kernels.backend import Backend
from srtsearch.messages import Message, diverted, log
from srtsearch.store.atomic import write_files
from srtsearch.store.errand import Errand
from srtsearch.store.folder import SweepFolder
from srtsearch.text import unreadable

CHUNK_BYTES = 2**24
# One file at a time passes through the driver's memory.
_SENDING = threading.Lock()


class Outcome(NamedTuple):
    """What came of an errand. It has not begun if the worker is `lacking` files."""

    value: Any = None
    error: SrtsearchError | None = None
    messages: Iterable[Message] = ()
    written: Mapping[Path, bytes] = {}
    removed: Iterable[Path] = ()
    lacking: Iterable[Path] = ()

    def brought_home(self) -> Any:
        """Do on the driver what the work has done on the worker, and return its value."""
        for message in self.messages:
            message.tell()
        if self.error:
            raise self.error
        write_files(self.written, self.removed)
        return self.value


@dataclass(frozen=True, eq=False)
class Trip:
    """An errand as it travels.

    Attributes:
        folder: The sweep's, as the driver has it.
        stamps: The size and time of each file that the work may read, by its whole path.
        sent: The chunks of those that the worker has asked for, in Ray's object store.
    """

    work: Callable[[SweepFolder], Any]
    folder: Path
    disk: DriversDisk
    stamps: Mapping[Path, tuple[int, int]]
    sent: Mapping[Path, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, errand: Errand) -> "Trip":
        folder, inputs = errand.folder.path.absolute(), [each.absolute() for each in errand.inputs]
        own = _files_in(folder, errand.unread)
        stamps = {path: stamp for path in (*inputs, *own) if (stamp := _stamp(path))}
        folders = {parent: parent.resolve() for parent in {path.parent for path in inputs}}
        return cls(errand.work, folder, DriversDisk(folders, errand.hashes), stamps)

    def with_files(self, paths: Iterable[Path]) -> "Trip":
        sent, stamps = dict(self.sent), dict(self.stamps)
        with _SENDING:
            for path in paths:
                try:
                    sent[path] = list(_chunks(path))
                except FileNotFoundError:
                    # Another band's results have outdated it since.
                    del stamps[path]
                except OSError as error:
                    raise unreadable(path, error) from error
        return replace(self, sent=sent, stamps=stamps)

    def __call__(self, backend: Backend) -> Outcome:
        unsent = self.stamps.keys() - self.sent.keys()
        if lacking := [path for path in unsent if _stamp(path) != self.stamps[path]]:
            return Outcome(lacking=lacking)
        log.setLevel(logging.INFO)
        with tempfile.TemporaryDirectory(prefix="srtsearch-") as name:
            copies = self._received(Path(name))
            copy = Path(name, "sweep", self.folder.name)
            links = self._linked(copy, copies)
            outcome = self._done_in(copy, copies)
            # Files are only ever replaced, so none is written through its link.
            written = [p for p in _files_in(copy) if p not in links or not p.is_symlink()]
            return outcome._replace(
                written={self.folder / p.relative_to(copy): p.read_bytes() for p in written},
                removed=[path for link, path in links.items() if not os.path.lexists(link)],
            )

    def _received(self, place: Path) -> dict[Path, Path]:
        copies = {}
        for number, (path, chunks) in enumerate(self.sent.items()):
            with (copy := place / str(number)).open("wb") as file:
                for chunk in chunks:
                    file.write(ray.get(chunk))
            copies[path] = copy
            if path.parent in self.disk.folders:
                copies[self.disk.folders[path.parent] / path.name] = copy
        return copies

    def _linked(self, copy: Path, copies: Mapping[Path, Path]) -> dict[Path, Path]:
        own = (path for path in self.stamps if path.is_relative_to(self.folder))
        links = {copy / path.relative_to(self.folder): path for path in own}
        for link, path in links.items():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(copies.get(path, path))
        return links

    def _done_in(self, copy: Path, copies: Mapping[Path, Path]) -> Outcome:
        def at_home(text: object) -> str:
            return str(text).replace(str(copy), str(self.folder))

        heard: list[Message] = []
        try:
            with diverted(heard.append), reading_from(replace(self.disk, copies=copies)):
                outcome = Outcome(self.work(SweepFolder(copy, self.folder)))
        except InputError as error:
            outcome = Outcome(error=InputError(at_home(error)))
        except SrtsearchError as error:
            outcome = Outcome(error=SrtsearchError(at_home(error)))
        return outcome._replace(messages=[each._replace(text=at_home(each.text)) for each in heard])


def _files_in(folder: Path, unread: Iterable[str] = ()) -> Iterator[Path]:
    """Locks and drafts begin with a dot."""
    for parent, folders, names in os.walk(folder):
        if Path(parent) != folder:
            folders[:] = set(folders) - set(unread)
        yield from (Path(parent, name) for name in names if not name.startswith("."))


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        if path.is_file() and os.access(path, os.R_OK):
            status = path.stat()
            return status.st_size, status.st_mtime_ns
    return None


def _chunks(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            yield ray.put(np.frombuffer(chunk, np.uint8))
