"""Random histories of related volumes against a model. SEED picks them, STEPS their length."""

import os
import random

import nbd
import pytest

from family import SMALL, assert_empty
from harness import HOLD_DIRTY, SEED, K, M, same, wait_for
from tenants import OBJECT, noise
from test_volumes import contents, volumes

STEPS = int(os.environ.get("STEPS", "250"))
NAMES = [f"v{number}" for number in range(8)]
POLICIES = [
    HOLD_DIRTY,
    ("dirty-age=1ms",),
    ("write=back",),
    ("write=through",),
    ("write=around",),
    ("read=nofill",),
    ("read=fill", "readahead=256K"),
    ("limit=128K", "full=wait"),
    ("limit=512K", "full=bypass"),
    ("limit=none", "objects=none"),
    ("objects=2",),
]


class Volume:
    def __init__(self, name, data, unit, writable=True):
        self.name, self.data, self.unit, self.writable = name, bytearray(data), unit, writable
        self.handles, self.unflushed = {}, False

    def close(self):
        while self.handles:
            self.handles.popitem()[1].shutdown()


class History:
    """Each public method is a step. What it prints is shown if the test fails."""

    def __init__(self, fc, rng, image):
        self.fc, self.rng, self.volumes, self.gold = fc, rng, {}, []
        if image:
            fc("volume", "attach", "gold", image, "--read-only")
            self.gold = [Volume("gold", image.read_bytes(), OBJECT, writable=False)]

    def _command(self, *words):
        print(*words)
        self.fc(*words)

    def _pick(self, writable=None):
        every = [*self.volumes.values(), *self.gold]
        fitting = [volume for volume in every if writable in (None, volume.writable)]
        return self.rng.choice(fitting) if fitting else None

    def _free_name(self):
        if len(self.volumes) == len(NAMES):
            self.remove()
        return self.rng.choice([name for name in NAMES if name not in self.volumes])

    def _size(self, unit):
        whole = self.rng.randint(1, 6 if unit == SMALL else 1) * unit
        return max(1, whole + self.rng.choice((0, self.rng.randint(-unit, SMALL))))

    def _request(self, verb, volume):
        """One of two connections, and a range within the size that it knows."""
        export = volume.name + self.rng.choice(("", ":second"))
        if export not in volume.handles:
            volume.handles[export] = self.fc.open(export)
        handle = volume.handles[export]
        size = handle.get_size()
        grain = self.rng.choice((1, 512, 4 * K, 4 * K, volume.unit))
        offset = self.rng.randrange(size) // grain * grain
        longest = self.rng.choice((K, 16 * K, 2 * SMALL))
        length = min(size - offset, self.rng.randint(1, max(1, longest // grain)) * grain)
        print(verb, export, length, "at", offset)
        return handle, length, offset

    def _change(self, verb, send):
        if volume := self._pick(writable=True):
            handle, length, offset = self._request(verb, volume)
            data = noise(self.rng, length) if verb == "write" else bytes(length)
            send(handle, data, offset, nbd.CMD_FLAG_FUA if self.rng.random() < 0.1 else 0)
            volume.data[offset : offset + length] = data
            volume.unflushed = True

    def _forget_connections(self):
        self.fc.disconnect()
        for volume in *self.volumes.values(), *self.gold:
            volume.handles.clear()

    def write(self):
        self._change("write", nbd.NBD.pwrite)

    def zero(self):
        hole = self.rng.choice((0, nbd.CMD_FLAG_NO_HOLE))
        self._change("zero", lambda h, data, at, flags: h.zero(len(data), at, flags | hole))

    def discard(self):
        self._change("discard", lambda h, data, at, flags: h.trim(len(data), at, flags))

    def read(self):
        if volume := self._pick():
            handle, length, offset = self._request("read", volume)
            same(handle.pread(length, offset), volume.data[offset : offset + length])

    def create(self):
        name, size = self._free_name(), self._size(SMALL)
        self._command("volume", "create", name, size, "--object-size", SMALL)
        self.volumes[name] = Volume(name, bytes(size), SMALL)

    def snapshot(self):
        name = self._free_name()
        if source := self._pick(writable=True):
            self._command("volume", "snapshot", source.name, name)
            self.volumes[name] = Volume(name, source.data, source.unit, writable=False)
            source.unflushed = False

    def clone(self):
        name = self._free_name()
        if source := self._pick(writable=False):
            self._command("volume", "clone", source.name, name)
            self.volumes[name] = Volume(name, source.data, source.unit)

    def resize(self):
        if volume := self._pick(writable=True):
            size = self._size(volume.unit)
            if size < len(volume.data) or self.rng.random() < 0.5:
                volume.close()
            self._command("volume", "resize", volume.name, size, "--shrink")
            volume.data = volume.data[:size].ljust(size, b"\0")

    def remove(self):
        if self.volumes:
            volume = self.volumes.pop(self.rng.choice(sorted(self.volumes)))
            same(contents(self.fc, volume.name), volume.data, volume.name)
            volume.close()
            self._command("volume", "remove", volume.name)

    def drop(self):
        if volume := self._pick():
            self._command("flow", "drop", volume.name + self.rng.choice(("", ":second")))

    def set_policy(self):
        flow = self.rng.choice(NAMES) + self.rng.choice(("", "", ":second"))
        self._command("flow", "set", flow, *self.rng.choice(POLICIES))

    def kill_a_peer(self):
        name, pids = self.rng.choice(("store", "volume", "cached", "nbd")), self.fc.pids()
        print("kill", name)
        self.fc.kill(pids[name])
        wait_for(lambda: self.fc.pids()[name] not in (0, pids[name]), f"another {name} peer")
        if pids[name] == pids["nbd"]:
            self._forget_connections()
            wait_for(self._serves, "the NBD server")

    def _serves(self):
        handle = nbd.NBD()
        handle.set_opt_mode(True)
        try:
            handle.connect_unix(str(self.fc.socket))
        except nbd.Error:
            return False
        handle.opt_abort()
        return True

    def restart(self):
        how = self.rng.choice(("down", "kill", "power cut"))
        print(how)
        for volume in self.volumes.values():
            if how == "power cut" and volume.unflushed:
                self._request("flush", volume)[0].flush()
                volume.unflushed = False
        if how == "down":
            self.fc.down()
        else:
            self.fc.kill_all(lose_memory=how == "power cut")
        self._forget_connections()
        self.fc.up()
        self.verify()

    def verify(self):
        every = {volume.name: volume for volume in (*self.volumes.values(), *self.gold)}
        listed = {name: (v["size"], not v["read_only"]) for name, v in volumes(self.fc).items()}
        assert listed == {name: (len(v.data), v.writable) for name, v in every.items()}
        for name, volume in every.items():
            same(contents(self.fc, name), volume.data, name)


WEIGHTS = {
    History.write: 60,
    History.read: 40,
    History.zero: 8,
    History.discard: 14,
    History.create: 1,
    History.snapshot: 10,
    History.clone: 8,
    History.resize: 5,
    History.remove: 3,
    History.drop: 4,
    History.set_policy: 5,
    History.kill_a_peer: 1.5,
    History.restart: 2,
}


@pytest.mark.parametrize("root", ["native", "image"])
def test_random_histories_agree_with_a_model(fc, rig, root):
    isolated = SEED % 2 == (root == "native")
    fc.up("--memory=4M", "--workers", 2 + SEED % 3, *(["--isolate"] if isolated else []))
    image = rig.image("image", OBJECT + M // 3) if root == "image" else None
    history = History(fc, random.Random(f"{SEED} {root}"), image)
    history.clone() if image else history.create()
    for step in history.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=STEPS):
        step(history)
    history.restart()
    while history.volumes:
        history.remove()
    for gold in history.gold:
        gold.close()
        fc("volume", "detach", "gold")
        same(image.read_bytes(), gold.data, "the image")
    assert_empty(fc)
    fc("check")
