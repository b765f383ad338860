"""What the benchmarks share: throwaway instances, and disks to put behind them."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Iterator

import nbd

MIB = 1 << 20
HOLD_DIRTY = "dirty-age=1h", "dirty-threshold=100%", "dirty-limit=100%"


def connect(uri: str) -> nbd.NBD:
    handle = nbd.NBD()
    handle.connect_uri(uri)
    return handle


def run(*words: object) -> str:
    command = [str(word) for word in words]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@contextlib.contextmanager
def background(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


class Instance:
    def __init__(self, binary: str, root: Path) -> None:
        self.binary, self.root = binary, root

    def __call__(self, *words: object) -> str:
        return run(self.binary, *words).strip()

    def counter(self, resource: str, name: str) -> int:
        return sum(row[name] for row in json.loads(self("flow", "list", resource, "--json")))

    @contextlib.contextmanager
    def disk(self, name: str, *plugin: str) -> Iterator[subprocess.Popen[bytes]]:
        """Attaches a volume on an nbdkit of its own. With "-r" among the words it is read-only."""
        socket, ready = self.root / f"{name}.sock", self.root / f"{name}.pid"
        with background(["nbdkit", "-f", "-U", str(socket), "-P", str(ready), *plugin]) as server:
            while not ready.exists() and server.poll() is None:
                time.sleep(0.01)
            flags = ["--read-only"] if "-r" in plugin else []
            self("volume", "attach", name, f"nbd+unix:///?socket={socket}", *flags)
            yield server


@contextlib.contextmanager
def throwaway(binary: str, memory: str) -> Iterator[Instance]:
    """A running instance, which is also the one that other programs find."""
    with tempfile.TemporaryDirectory(prefix="flowcache-bench-") as root:
        os.environ["FLOWCACHE_DIR"] = f"{root}/instance"
        instance = Instance(binary, Path(root))
        instance("up", "--memory", memory)
        try:
            yield instance
        finally:
            subprocess.run([binary, "down", "--force", "--discard"], capture_output=True)
