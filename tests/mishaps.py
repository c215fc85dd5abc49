"""A batch on hosts that share no disk, through the loss of a node and the death of its driver."""

import subprocess
from types import SimpleNamespace

from astropy.table import Table
from hosts import IMPATIENT, hosts
from processes import store_uri, stored_runs, wait_until

from srtsearch.store.trials import read_trials


def batch_through_mishaps(targets, folder, *options):
    """Return how it compares with an undisturbed batch. All targets must lie in `folder`/data."""
    out = folder / "data/runs"

    def finished():
        return {path.stem for path in out.glob("shaken/logs/*.log")}

    def trials():
        return {path: read_trials(path) for path in out.glob("shaken-*/*/trials.csv")}

    def result_times(names):
        paths = (path for name in names for path in out.glob(f"shaken-{name}/*/result.fits"))
        return {path: path.stat().st_mtime_ns for path in paths}

    with hosts(3, folder) as (first, second, third):
        address = f"{first.address}:6390"
        first.start("node", address, "--head", "--cores=0", **IMPATIENT)
        members = []
        for host in (second, third):
            host.hides(folder / "data")
            members.append(host.start("node", address, "--cores=1"))

        def start(name):
            words = ("batch", *targets, f"--out={out}", f"--name={name}", "--set=compute.nodes=3")
            return first.start(*words, *options, stdout=subprocess.PIPE, RAY_ADDRESS=address)

        def finish(driver):
            said = "".join(driver.communicate(timeout=900))
            assert driver.returncode == 0, said
            return said

        finish(start("calm"))
        driver = start("shaken")
        wait_until(lambda: any(trials().values()), 600)
        second.cut_off()
        while "2 node(s)" not in (line := driver.stderr.readline()):
            assert line
        wait_until(finished, 600)
        driver.kill()
        done, kept = finished(), trials()
        times = result_times(done)
        assert len(done) < len(targets)
        second.reconnect()
        said = finish(start("shaken"))
        rejoining = [members[0].stderr.readline() for _ in range(3)]

    after, now = trials(), result_times(done)
    calm, shaken = (Table.read(out / name / "catalogue.ecsv") for name in ("calm", "shaken"))
    for table in (calm, shaken):
        table.remove_column("sweep")
    lasting = {(path, each.ended, each.worker) for path in after for each in after[path]}
    earlier = [(path, each.ended, each.worker) for path in kept for each in kept[path]]
    tasks = [(path, each.pair, each.fold, each.variant) for path in after for each in after[path]]
    all_trials = sum(len(read_trials(path)) for path in out.glob("*/*/trials.csv"))
    return SimpleNamespace(
        is_same=all(
            repr(calm[name].tolist()) == repr(shaken[name].tolist()) for name in calm.columns
        ),
        targets_kept=len(done),
        targets_redone=len({path.parents[1] for path in times if times[path] != now[path]}),
        trials_kept=len(earlier),
        trials_redone=len(set(earlier) - lasting) + len(tasks) - len(set(tasks)),
        unlogged=all_trials - len(stored_runs(store_uri(out))[1]),
        said=said,
        rejoining=rejoining,
    )
