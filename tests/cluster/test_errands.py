"""Work on a sweep's folder leaves it the same, whether a worker does it or the driver."""

import pytest

from srtsearch import InputError
from srtsearch.cluster.errands import Trip
from srtsearch.kernels.backend import CPU
from srtsearch.messages import log
from srtsearch.store.atomic import write_files
from srtsearch.store.errand import Errand
from srtsearch.store.folder import SweepFolder
from srtsearch.text import read_text


@pytest.fixture
def folder(tmp_path):
    level = log.level
    names = ("kept", "replaced", "removed", "moved", "band/groundwork/fold")
    write_files({tmp_path / "sweep" / name: name.encode() for name in names})
    yield SweepFolder(tmp_path / "sweep")
    log.setLevel(level)


def contents(folder):
    files = (path for path in folder.path.rglob("*") if path.is_file())
    return {str(path.relative_to(folder.path)): path.read_text() for path in files}


def test_the_driver_makes_the_workers_changes(folder, caplog):
    def work(own):
        files = {own.path / "replaced": b"new", own.path / "band/added": b"too"}
        write_files(files, [own.path / "removed"])
        (own.path / "moved").rename(own.path / "band/moved")
        log.warning("see %s", own.path / "kept")
        return own.home, (own.path / "band/groundwork").exists()

    before = contents(folder)
    outcome = Trip.of(Errand(work, folder, unread=["groundwork"]))(CPU)
    assert (contents(folder), caplog.messages) == (before, [])
    assert outcome.brought_home() == (folder.path, False)
    assert caplog.messages == [f"see {folder.path}/kept"]
    assert contents(folder) == {
        "kept": "kept",
        "replaced": "new",
        "band/added": "too",
        "band/moved": "moved",
        "band/groundwork/fold": "band/groundwork/fold",
    }


def test_a_refusal_names_the_users_folder_and_changes_nothing(folder):
    def work(own):
        write_files({own.path / "kept": b"half done"})
        raise InputError(f"{own.path}: no good")

    before = contents(folder)
    with pytest.raises(InputError, match=f"^{folder.path}: no good"):
        Trip.of(Errand(work, folder))(CPU).brought_home()
    assert contents(folder) == before


def test_a_worker_asks_for_a_file_that_is_another_on_its_own_disk(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("ray.put", lambda chunk: chunk)
    monkeypatch.setattr("ray.get", lambda chunk: chunk)
    monkeypatch.setattr("srtsearch.cluster.errands.CHUNK_BYTES", 4)
    (source := tmp_path / "input.par").write_text("the driver's")
    trip = Trip.of(Errand(lambda _: read_text(source), folder, [source]))
    loaded = trip.with_files([source])
    source.write_text("the worker's own")
    assert trip(CPU).lacking == [source]
    assert loaded(CPU).brought_home() == "the driver's"
