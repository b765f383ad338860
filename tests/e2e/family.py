"""What the tests of snapshots and clones share: related volumes, and what the store must hold."""

import contextlib
import os

from harness import K, Model, same
from tenants import Tenant, fill, noise
from test_volumes import contents, start, volumes

SMALL = 256 * K


class Member(Model):
    """A volume and what it must hold. It is opened when it is first used after close()."""

    def __init__(self, fc, name, data, rng):
        self.fc, self.name, self.data, self.rng = fc, name, bytearray(data), rng
        self._handle = None

    @property
    def handle(self):
        if (
            not self._handle
            or not self._handle.aio_is_ready()
            or self._handle not in self.fc.handles
        ):
            self._handle = self.fc.open(self.name)
        return self._handle

    def close(self):
        if self._handle in self.fc.handles:
            self._handle.shutdown()
        self._handle = None

    def derive(self, verb, name):
        self.fc("volume", verb, self.name, name)
        return self.twin(name)

    def twin(self, name, fc=None):
        """What another volume must hold if it was made from this one now."""
        return Member(fc or self.fc, name, self.data, self.rng)

    def snapshot(self, name):
        return self.derive("snapshot", name)

    def clone(self, name):
        return self.derive("clone", name)

    def change(self, length, offset):
        self.write(noise(self.rng, length), offset)

    def discard(self, length, offset):
        self.handle.trim(length, offset)
        self.data[offset : offset + length] = bytes(length)

    def resize(self, size):
        self.close()
        self.fc("volume", "resize", self.name, size, "--shrink")
        self.data = self.data[:size].ljust(size, b"\0")

    def remove(self):
        self.close()
        self.fc("volume", "remove", self.name)

    def verify(self):
        same(contents(self.fc, self.name), self.data, f"the volume {self.name}")


def native(fc, rig, name, size, filled=None):
    """A new volume of small objects. `filled` bytes of it, or all, are written and not flushed."""
    fc("volume", "create", name, size, "--object-size", SMALL)
    made = Member(fc, name, bytes(size), rig.rng)
    fill(made, size if filled is None else filled)
    return made


def golden(fc, rig, size, kind=Tenant, **options):
    """The read-only image "gold". Its `tenant` has the store."""
    fc("flow", "set", "*", "readahead=0")
    tenant = kind(fc, rig, "gold", size, **options)
    tenant.handle.shutdown()
    fc("volume", "detach", "gold")
    fc("volume", "attach", "gold", tenant.store.uri, "--read-only")
    made = Member(fc, "gold", tenant.data, rig.rng)
    made.tenant, made.store = tenant, tenant.store
    return made


def verify(*members):
    for member in members:
        member.verify()


def power_cut(fc):
    fc.kill_all(lose_memory=True)
    fc.disconnect()
    fc.up()


def stored(fc):
    """(name, data) of each object that takes up space in the store."""
    found = []
    for path in (fc.directory / "store").glob("blocks/*/*"):
        with contextlib.suppress(FileNotFoundError):
            if path.stat().st_blocks:
                found.append((path.name, hash(path.read_bytes().rstrip(b"\0"))))
    return sorted(found)


def named(*members):
    """The same for what these volumes need, if no two were ever written the same data."""
    return sorted(
        {
            (f"{at // SMALL:x}", hash(data))
            for member in members
            for at in range(0, len(member.data), SMALL)
            if (data := bytes(member.data[at : at + SMALL]).rstrip(b"\0"))
        }
    )


def assert_empty(fc):
    assert not volumes(fc)
    store = fc.directory / "store"
    assert [*store.glob("blocks/*/*"), *store.glob("maps/**/*")] == []


def store_state(fc, space):
    """Differs once a file of this namespace has come, gone or been written."""
    with contextlib.suppress(FileNotFoundError):
        top = fc.directory / "store" / space
        files = (f"{folder}/{name}" for folder, _, names in os.walk(top) for name in names)
        return {file: os.stat(file).st_mtime_ns for file in files}
    return None


def interrupt(fc, victim, space, changes, *words):
    """Kills "command", "all" or a peer once a command has changed the namespace so many times."""
    pids = fc.processes() if victim == "all" else [] if victim == "command" else [fc.pid(victim)]
    state = store_state(fc, space)
    command = start(fc, *words)
    while changes and command.poll() is None:
        before, state = state, store_state(fc, space)
        changes -= state != before
    if victim in ("all", "command"):
        command.kill()
    fc.kill(*pids)
    if victim == "all":
        fc.kill_all()
        fc.disconnect()
        fc.up()
    assert command.wait() == 0 or victim in ("all", "command"), command.stderr.read()
