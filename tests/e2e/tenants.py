"""What the tests of the cache share: a volume whose store can be watched, and calls that wait."""

import functools
import random
import threading
from concurrent.futures import Future

import nbd
import pytest

from harness import SEED, K, M, Model, same, wait_for

PAGE, OBJECT = 4 * K, 4 * M

sharded = pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.unsanitized), 4])


@functools.cache
def _pattern():
    return random.Random(SEED).randbytes(48 * M)


def noise(rng, length):
    """Random bytes, faster than making new ones."""
    start = rng.randrange(len(_pattern()) - length)
    return _pattern()[start : start + length]


def background(call, *arguments):
    """A future of the call. Unlike an executor's, its thread does not keep a failed test open."""
    future = Future()

    def work():
        try:
            future.set_result(call(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def refusal(call, *arguments):
    """The name of the errno with which an NBD request fails."""
    with pytest.raises(nbd.Error) as caught:
        call(*arguments)
    return caught.value.errno


def pipeline(handle, cookies, depth=64):
    """Draws requests from a generator that sends them, and waits until all have succeeded."""
    sent = []

    def retire(most):
        while len(sent) > most:
            while not handle.aio_command_completed(sent[0]):
                handle.poll(-1)
            del sent[0]

    for cookie in cookies:
        sent.append(cookie)
        retire(depth - 1)
    retire(0)


class Tenant(Model):
    """A volume on an nbdkit of its own. It has no readahead, unless `policy` says otherwise."""

    def __init__(self, fc, rig, name, size, *policy, **options):
        self.fc, self.name, self.image = fc, name, rig.root / name
        self.image.write_bytes(data := noise(rig.rng, size))
        self.store = rig.store(self.plugin(), **options)
        fc("volume", "attach", name, self.store.uri)
        self.set("readahead=0", *policy)
        super().__init__(fc.open(name), data)

    def plugin(self):
        return self.image

    def set(self, *policy):
        self.fc("flow", "set", self.name, *policy)

    def through(self, minor):
        """A Model of the same disk, on a connection of its own in this class."""
        other = Model(self.fc.open(f"{self.name}:{minor}"), b"")
        other.data, other.rng = self.data, self.rng
        return other

    def count(self, field, minor=None):
        """A counter of one class, or of all but the maps."""
        rows = self.fc.flows(f"{self.name}:{minor}" if minor else self.name)
        return sum(row[field] for row in rows if row["minor"] != "maps")

    def until(self, field, value):
        wait_for(lambda: self.count(field) == value, f"{field} of {self.name} to be {value}")

    def fetches(self, call, *arguments, **options):
        """How many bytes the store is asked for during the call."""
        before = self.store.bytes_read()
        call(*arguments, **options)
        return self.store.bytes_read() - before

    def misses(self, length, offset=0):
        """Reads a range, and returns how much of it was not cached."""
        return self.fetches(scan, self, length, offset)

    def check_image(self):
        same(self.image.read_bytes(), self.data, "the image")


class GatedTenant(Tenant):
    """Its store can hold a read that has taken its data, or a write that has not yet landed."""

    def plugin(self):
        def gate(op):
            path = f"{self.image}.{op}"
            return f"while [ -e {path}.shut ]; do : >{path}.held; sleep 0.01; done"

        dd = "dd status=none bs=64K"
        return (
            "eval",
            "thread_model=echo parallel",
            f"get_size=stat -c %s {self.image}",
            f"pread={dd} if={self.image} skip=$4 count=$3 iflag=skip_bytes,count_bytes; "
            + gate("read"),
            f"pwrite={gate('write')}; {dd} of={self.image} seek=$4 oflag=seek_bytes conv=notrunc",
            "flush=:",
        )

    def hold(self, op, call, *arguments):
        """Starts the call, and returns its future once the store is holding a read or a write."""
        held = self.image.with_suffix(f".{op}.held")
        held.unlink(missing_ok=True)
        self.image.with_suffix(f".{op}.shut").touch()
        future = background(call, *arguments)
        wait_for(held.exists, f"the store to get a {op}")
        return future

    def release(self, op):
        self.image.with_suffix(f".{op}.shut").unlink()


def pieces(length, offset, step):
    return ((min(step, offset + length - at), at) for at in range(offset, offset + length, step))


def scan(model, length, offset=0, step=256 * K):
    """Reads a range in order, and checks it."""
    for piece in pieces(length, offset, step):
        model.read(*piece)


def fill(model, length, offset=0, step=256 * K):
    """Writes new data over a range, in order."""
    for size, at in pieces(length, offset, step):
        model.write(noise(model.rng, size), at)
