"""Hosts of a cluster: network namespaces on one bridge, with no route anywhere else."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from processes import command, wait_until

from srtsearch.servers import end_processes

# Ray would take a minute to give up on a silent node.
IMPATIENT = {
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "2000",
    "RAY_health_check_failure_threshold": "2",
}


class Host:
    def __init__(self, number, home, switch=None):
        self.address, self.link = f"10.77.0.{number}", f"port{number}"
        self.temp = tempfile.mkdtemp(prefix="host", dir="/tmp")
        self.environment = os.environ | {"TMPDIR": self.temp, "HOME": str(home)}
        self._started = [psutil.Popen(["unshare", "--net", "--mount", "sleep", "infinity"])]
        self._pid, self._switch = self._started[0].pid, switch
        wait_until(lambda: self._started[0].name() == "sleep")
        self.ip("link set lo up")
        if switch:
            switch.ip(f"link add {self.link} type veth peer name lan netns {self._pid}")
            switch.ip(f"link set {self.link} master lan up")
        else:
            self.ip("link add lan type bridge")
        self.ip(f"address add {self.address}/24 dev lan")
        self.ip("link set lan up")

    @property
    def prefix(self):
        return ["nsenter", f"--target={self._pid}", "--net", "--mount", f"--wd={os.getcwd()}"]

    def knows(self, name, address):
        """By an /etc/hosts that only this host sees."""
        (names := Path(self.temp) / "hosts").write_text(f"127.0.0.1 localhost\n{address} {name}\n")
        subprocess.run([*self.prefix, "mount", "--bind", names, "/etc/hosts"], check=True)

    def hides(self, folder):
        """As a host that does not share this disk."""
        subprocess.run(
            [*self.prefix, "mount", "-t", "tmpfs", "-o", "ro", "none", folder], check=True
        )

    def ip(self, words):
        subprocess.run([*self.prefix, "ip", *words.split()], check=True)

    def start(self, *arguments, prefix=(), stdout=None, **variables):
        line = [*self.prefix, *prefix, *command(*arguments)]
        options = {"env": self.environment | variables, "stderr": subprocess.PIPE, "text": True}
        self._started.append(psutil.Popen(line, stdout=stdout, **options))
        return self._started[-1]

    def cut_off(self):
        """Packets vanish, with no farewell."""
        self._switch.ip(f"link set {self.link} nomaster")

    def reconnect(self):
        self._switch.ip(f"link set {self.link} master lan")

    def close(self):
        for process in self._started:
            with suppress(psutil.Error), process:
                end_processes([process, *process.children(recursive=True)])
        shutil.rmtree(self.temp, ignore_errors=True)


@contextmanager
def hosts(count, home: Path):
    probe = ["unshare", "--net", "--mount", "ip", "link", "add", "type", "veth"]
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))) or (
        subprocess.run(probe, capture_output=True).returncode
    ):
        pytest.skip("needs the right to make network namespaces")
    made = []
    try:
        for number in range(1, count + 1):
            made.append(Host(number, home, made[0] if made else None))
        yield made
    finally:
        for host in made:
            host.close()
