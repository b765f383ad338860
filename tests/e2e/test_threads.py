"""Every thread at work at once, which is how ThreadSanitizer gets to see them meet."""

import itertools
import random
import threading

import pytest

from family import SMALL, golden, native
from harness import SEED, K, M, Model
from tenants import background

POLICIES = (
    ("limit=1M", "eviction=fifo", "dirty-age=1ms", "weight=3", "ttl=50ms", "objects=6"),
    ("limit=3M", "eviction=lru", "write=through", "iops=50000", "reserve=256K"),
    ("limit=2M", "write=back", "dirty-age=1h", "ttl=1h", "objects=100", "reserve=0"),
)


@pytest.mark.threads
@pytest.mark.parametrize("placement", [(), ("--isolate",)], ids=["shared", "isolated"])
def test_traffic_commands_and_reports_at_once(fc, rig, placement):
    fc.up("--workers", 4, "--memory", "4M", *placement)
    gold, image = golden(fc, rig, 9 * M), rig.image("image", 9 * M)
    fc("volume", "attach", "image", image)
    parent = native(fc, rig, "seed", 8 * SMALL).snapshot("parent")
    disks = [gold.clone("a"), parent.clone("b"), Model(fc.open("image"), image.read_bytes())]
    done = threading.Event()

    def scribble(disk, seed):
        disk.rng = random.Random(seed)
        while not done.is_set():
            disk.scribble(20, 128 * K)
            disk.handle.flush()

    def look():
        while not done.is_set():
            assert fc.flows() and fc.status()["cache"]["workers"] == 4
            done.wait(0.05)

    jobs = [background(scribble, disk, SEED + i) for i, disk in enumerate(disks)]
    jobs.append(background(look))
    try:
        for turn, (policy, memory) in enumerate(zip(POLICIES, itertools.cycle(("16M", "4M")))):
            for name in "a", "b":
                fc("flow", "set", name, *policy)
            fc("cache", "set", f"memory={memory}")
            fc("volume", "snapshot", "b", f"s{turn}")
            # A flow that comes and goes, on objects that others have cached.
            passing = parent.clone("passing")
            passing.scribble(20, 128 * K)
            passing.remove()
            fc("flow", "drop", "image")
            fc("volume", "remove", f"s{turn}")
            fc("check")
    finally:
        done.set()
    for job in jobs:
        job.result()
    for disk in disks:
        disk.verify()
