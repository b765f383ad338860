"""The fault points of a build with FAULTS=1, and their absence from any other."""

import random
import subprocess

import nbd
import pytest

from harness import BUILD, FLOWCACHE, HOLD_DIRTY, PEER, K, M, run, same, wait_for

STEER = BUILD / "bin" / "flowcache-fault"
DATA = random.Random(0).randbytes(256 * K)
with_faults = pytest.mark.skipif(not STEER.exists(), reason="needs a build with FAULTS=1")


def steer(fc, *words, **options):
    return run(STEER, *words, env=fc.env, **options)


def fired(fc, point):
    return next(int(w[2]) for w in map(str.split, steer(fc).stdout.splitlines()) if w[0] == point)


def flush(fc):
    wait_for(lambda: not fc.run("flow", "flush", "v", status=None).returncode, "a flush")


def stored(fc):
    fc("flow", "drop", "v")
    return fc.open("v").pread(len(DATA), 0)


def test_only_a_build_with_faults_has_a_trace_of_them():
    traces = (b"fault_draw", b"fault-table", b"store_inject_submit", b"injected fault")
    assert [trace in PEER.read_bytes() for trace in traces] == [STEER.exists()] * len(traces)
    for program in () if STEER.exists() else (FLOWCACHE, BUILD / "lib" / "libflowcache.so"):
        assert not any(trace in program.read_bytes() for trace in traces)


@with_faults
def test_no_fault_of_a_store_loses_data(running):
    disk = running.create("v", "1M")
    running("flow", "set", "v", *HOLD_DIRTY)
    for turn, point in enumerate(("write", "written", "full", "sync", "forget", "lost", "short")):
        data = DATA[turn:] + DATA[:turn]
        disk.pwrite(data, 0)
        steer(running, f"store-{point}", "--count=1")
        flush(running)
        assert fired(running, f"store-{point}") == 1
        same(stored(running), data, f"the data after store-{point}")
    running("flow", "drop", "v")
    steer(running, "store-read")
    with pytest.raises(nbd.Error, match="Input/output"):
        disk.pread(K, 0)
    steer(running, "--off")
    same(stored(running), data)


@with_faults
def test_shortages_of_memory_lose_no_data(fc):
    fc.up("--isolate")
    disk = fc.create("v", "16M")
    disk.pwrite(DATA, 0)
    steer(fc, "shm")
    for at in range(M, 16 * M, len(DATA)):
        disk.pwrite(DATA, at)
    assert fired(fc, "shm")
    steer(fc, "--off")
    fc.expect_crashes = True
    steer(fc, "heap", "--count=1")
    flush(fc)
    wait_for(lambda: "out of memory" in fc.log() or not stored(fc), "an allocation")
    flush(fc)
    same(fc.open("v").pread(len(DATA), 16 * M - len(DATA)), DATA)
    same(stored(fc), DATA)


@with_faults
@pytest.mark.parametrize("kind", ["directory", "image"])
def test_a_held_write_of_a_dead_cached_lands_before_newer_ones(fc, rig, kind):
    fc.up("--isolate")
    fc("volume", *(("attach", "v", rig.image("v", M)) if kind == "image" else ("create", "v", M)))
    disk = fc.open("v")
    disk.pwrite(bytes(reversed(DATA)), 0)
    steer(fc, "store-delay", "--count=1")
    fc.spawn(FLOWCACHE, "flow", "flush", "v", stderr=subprocess.DEVNULL)
    wait_for(lambda: fired(fc, "store-delay"), "the old write")
    fc.kill("cached")
    disk.pwrite(DATA, 0)
    cookie = disk.aio_flush()
    assert not disk.poll(300)
    steer(fc, "--off")
    while not disk.aio_command_completed(cookie):
        disk.poll(-1)
    same(stored(fc), DATA)


@with_faults
def test_bad_orders_are_refused(running):
    for words, cause in (
        (["store-raed"], "did you mean 'store-read'"),
        (["heap", "--chance=5"], "takes a share"),
        (["heap", "--time=1s"], "only store-delay"),
        (["--count=1"], "need a point"),
    ):
        assert cause in steer(running, *words, status=2).stderr
    assert " on " not in steer(running).stdout
