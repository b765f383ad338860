"""What the cache does between a client and a store, as the store sees it."""

import ctypes
import os
import time
from concurrent.futures import wait

import nbd
import pytest

from harness import HOLD_DIRTY, K, M, Model, read_all, same, wait_for
from tenants import OBJECT, PAGE, GatedTenant, Tenant
from tenants import background, fill, pipeline, refusal, scan, sharded

WRITE_MODES = "back", "through", "around", "only"


@sharded
@pytest.mark.threads
def test_concurrent_misses_share_one_fetch(fc, rig, workers):
    v = Tenant(fc.up("--workers", workers), rig, "v", 16 * M)
    places = [OBJECT * i + 8 * K for i in range(4)]
    readers = [(v.through(minor), at) for minor in ("blocks", "a", "b") for at in places]
    v.store.stop()
    reads = [background(reader.read, 63 * K, at + 100) for reader, at in readers]
    v.until("waiting", len(reads))
    v.store.resume()
    for read in reads:
        read.result()
    assert sorted(v.store.requests("Read")) == [(at, 64 * K) for at in places]
    assert v.count("used_bytes") == 4 * 64 * K


def test_hits_and_misses_count_buckets(running, rig):
    v = Tenant(running, rig, "v", M)
    before = running.status()["cache"]
    v.read(1, 5000)
    v.read(3 * PAGE, 0)
    assert (v.count("hits"), v.count("misses"), v.count("objects")) == (1, 3, 1)
    assert v.store.bytes_read() == v.count("fetched_bytes") == 3 * PAGE
    after = running.status()["cache"]
    assert [after[key] - before[key] for key in ("hits", "misses")] == [1, 3]


def test_only_a_write_of_part_of_a_sector_needs_a_fetch(running, rig):
    v = Tenant(running, rig, "v", M, *HOLD_DIRTY)
    assert v.fetches(v.write, b"a" * 1024, 512) == v.fetches(v.read, 1024, 512) == 0
    assert v.fetches(v.write, b"b" * 10, 8 * K + 3) == PAGE
    v.handle.flush()
    assert sorted(v.store.requests("Write")) == [(512, 1024), (8 * K, 512)]
    v.check_image()


def test_write_back_merges_neighbours_and_sends_overwritten_data_once(fc, rig):
    v = Tenant(fc.up("--workers", 4), rig, "v", 16 * M, *HOLD_DIRTY, volatile=True)
    places = [OBJECT * i + at for i in range(4) for at in range(0, 512 * K, PAGE)] * 2
    rig.rng.shuffle(places)
    for at in places:
        fill(v, PAGE, at)
    assert (v.count("dirty_bytes"), v.store.bytes_written()) == (2 * M, 0)
    v.handle.flush()
    assert (v.count("dirty_bytes"), v.store.bytes_written()) == (0, 2 * M)
    assert len(v.store.requests("Write")) <= 16
    v.check_image()
    assert not sum(v.misses(512 * K, OBJECT * i) for i in range(4))


def test_write_back_has_many_requests_out_at_once(running, rig):
    v = GatedTenant(running, rig, "v", M, *HOLD_DIRTY)
    for i in range(8):
        fill(v, PAGE, 2 * PAGE * i)
    flush = v.hold("write", v.handle.flush)
    wait_for(lambda: len(v.store.requests("Write")) == 8, "all writes to be under way")
    v.release("write")
    flush.result()
    v.check_image()


@pytest.mark.parametrize(
    "policy, flags",
    [("write=back", nbd.CMD_FLAG_FUA), ("write=through", 0), ("write=around", 0)],
)
def test_a_durable_write_outlives_a_volatile_store(fc, rig, policy, flags):
    v = Tenant(fc.up("--workers", 4), rig, "v", 12 * M, *HOLD_DIRTY, policy, volatile=True)
    for length, at in (1, 77), (PAGE, M), (700 * K + 1, OBJECT - 300 * K), (512, 9 * M):
        v.data[at : at + length] = rig.rng.randbytes(length)
        v.handle.pwrite(v.data[at : at + length], at, flags)
        v.check_image()
    v.store.restart()
    v.verify()


def test_write_through_keeps_a_copy_and_write_around_does_not(running, rig):
    v = Tenant(running, rig, "v", 4 * M, "write=through")
    fill(v, M)
    assert (v.count("used_bytes"), v.count("dirty_bytes"), v.misses(M)) == (M, 0, 0)
    v.set("write=around")
    fill(v, M, 2 * M)
    assert v.count("used_bytes") == M
    fill(v, 9000, 100)
    v.check_image()
    assert (v.misses(M, 2 * M), v.misses(M, 2 * M)) == (M, 0)
    v.verify()


@pytest.mark.parametrize("workers, ending", [(1, "down"), (4, "drop")])
def test_scratch_data_never_reaches_the_store(fc, rig, workers, ending):
    v = Tenant(fc.up("--workers", workers), rig, "v", 12 * M, "write=only", "dirty-age=1ms")
    original = v.image.read_bytes()
    v.scribble(150)
    v.handle.pwrite(v.data[:PAGE], 0, nbd.CMD_FLAG_FUA)
    v.handle.flush()
    fc("flow", "flush", "v")
    fc.kill_all()
    v.handle = fc.up().open("v")
    v.verify()
    if ending == "drop":
        fc("flow", "drop", "v")
    else:
        fc.down()
        fc.up()
    same(read_all(fc.open("v")), original)
    assert not [kind for kind in ("Write", "Zero", "Trim") if v.store.requests(kind)]


def test_leaving_and_entering_scratch_loses_nothing(running, rig):
    v = Tenant(running, rig, "v", 4 * M, *HOLD_DIRTY, "write=only")
    fill(v, M)
    v.set("write=back")
    v.handle.flush()
    v.check_image()
    fill(v, M, 2 * M)
    v.set("write=only")
    v.verify()
    v.set("write=through")
    v.until("dirty_bytes", 0)
    v.check_image()


def test_nofill_uses_what_is_cached_and_adds_nothing(running, rig):
    v = Tenant(running, rig, "v", 4 * M, *HOLD_DIRTY)
    scan(v, M)
    v.set("read=nofill", "readahead=auto")
    fill(v, PAGE, 2 * M)
    assert v.misses(4 * M) == v.misses(4 * M) == 3 * M - PAGE
    assert v.count("used_bytes") == M + PAGE


@pytest.mark.threads
def test_reads_are_right_across_classes_and_changes_of_policy(fc, rig):
    v = Tenant(fc.up("--workers", 4, "--memory", "4M"), rig, "v", 14 * M)
    classes = {name: v.through(name) for name in ("blocks", "other", "backup")}
    choices = {
        "write": WRITE_MODES[:3],
        "read": ("fill", "nofill"),
        "limit": ("none", "1M", "8K", "0"),
        "objects": ("none", 1),
        "full": ("wait", "bypass"),
        "eviction": ("auto", "lru", "fifo", "slru:1:2:3"),
        "readahead": ("auto", 0, "1M"),
        "bypass-larger": ("none", "16K"),
        "dirty-age": ("1h", "0s"),
        "ttl": ("none", "10ms"),
    }
    for _ in range(20):
        flow = "v:" + rig.rng.choice(list(classes))
        fc("flow", "set", flow, *(f"{k}={rig.rng.choice(values)}" for k, values in choices.items()))
        for model in classes.values():
            model.scribble(12, 100 * K)
    v.verify()
    v.handle.flush()
    v.check_image()


@pytest.mark.parametrize("mode", WRITE_MODES)
def test_a_bypassing_write_that_races_a_miss_leaves_nothing_stale(running, rig, mode):
    v = GatedTenant(running, rig, "v", 256 * K, *HOLD_DIRTY, f"write={mode}", "bypass-larger=16K")
    running("flow", "set", "v:around", "write=around")
    reader = running.open("v")
    for at, writer in (0, v), (64 * K, v.through("around")):
        read = v.hold("read", reader.pread, 16 * K, at)
        wait([write := background(fill, writer, 32 * K, at + 512)], timeout=1)
        v.release("read")
        read.result(), write.result()
        v.read(16 * K, at)
    write = v.hold("write", fill, v.through("around"), 32 * K, 128 * K + 512)
    read = background(reader.pread, 16 * K, 128 * K)
    wait_for(lambda: read.done() or v.count("waiting") == 2)
    v.release("write")
    read.result(), write.result()
    scan(v, 256 * K, step=16 * K)


def test_a_read_over_dirty_and_absent_sectors_is_right_during_write_back(running, rig):
    v = GatedTenant(running, rig, "v", 256 * K, *HOLD_DIRTY)
    other = v.through("blocks")
    for at in 512, 5 * K, 11 * K, 65 * K, 70 * K:
        fill(v, 1024, at)

    # The fetch ends while the store still has the old sectors.
    flush = v.hold("write", other.handle.flush)
    v.read(16 * K, 0)
    fill(v, 512, 5 * K)
    # This one took the old sectors, and ends once the new ones are clean and have been dropped.
    read = v.hold("read", v.read, 16 * K, 64 * K)
    v.release("write")
    flush.result()
    running("flow", "drop", "v")
    v.release("read")
    read.result()
    v.verify()
    v.check_image()


def test_dirty_age_holds_under_sustained_writes(fc, rig):
    v = Tenant(fc.up("--workers", 4), rig, "v", 16 * M, *HOLD_DIRTY, "dirty-age=200ms")
    places = [OBJECT * i + M for i in range(4)]

    def rewrite_and_look():
        for at in places:
            fill(v, 2 * PAGE, at + PAGE)
        with v.image.open("rb") as image:
            stored = [os.pread(image.fileno(), 2 * PAGE, at) for at in places]
        return all(
            now[:PAGE] == v.data[at : at + PAGE] and now[PAGE:] != then
            for at, now, then in zip(places, stored, hot)
        )

    for _ in range(3):
        hot = [v.image.read_bytes()[at + PAGE : at + 2 * PAGE] for at in places]
        for at in places:
            fill(v, PAGE, at)
        wait_for(rewrite_and_look, "old data to be written back", 10)


def test_a_shorter_dirty_age_applies_to_what_is_dirty_already(running, rig):
    v = Tenant(running, rig, "v", M, *HOLD_DIRTY, volatile=True)
    fill(v, 64 * K)
    v.set("dirty-age=50ms")
    v.until("dirty_bytes", 0)
    v.check_image()


@pytest.mark.threads
def test_a_flush_is_not_starved_by_later_writes(fc, rig):
    v = Tenant(fc.up("--workers", 4), rig, "v", 16 * M, *HOLD_DIRTY, delay="5ms")
    for i in range(4):
        fill(v, PAGE, OBJECT * i)
    flush, page = background(fc.open("v").flush), b"x" * PAGE
    deadline = time.monotonic() + 20

    def writes():
        while not flush.done():
            assert time.monotonic() < deadline, "the flush is starved"
            yield from (v.handle.aio_pwrite(page, OBJECT * i + PAGE) for i in range(4))

    pipeline(v.handle, writes())
    flush.result()
    image = v.image.read_bytes()
    assert all(image[at : at + PAGE] == v.data[at : at + PAGE] for at in range(0, 16 * M, OBJECT))


@sharded
def test_a_stalled_store_delays_only_its_own_flows(fc, rig, workers):
    fc.up("--workers", workers, "--memory", "8M")
    stalled, healthy = Tenant(fc, rig, "a", 24 * M), Tenant(fc, rig, "b", 12 * M)
    native = Model(fc.create("c", "4M"))
    scan(stalled, 64 * K, 23 * M)
    stalled.store.stop()
    stalled.read(64 * K, 23 * M)
    reader = fc.open("a")
    misses = (reader.aio_pread(nbd.Buffer(16 * K), 16 * M + 32 * K * i) for i in range(200))
    stuck = [background(pipeline, reader, misses, 200), background(fc.open("a").flush)]
    stuck += [background(fill, stalled.through(f"c{i}"), 4 * M, OBJECT * i) for i in range(4)]
    wait_for(lambda: stalled.count("dirty_bytes") > 5 * M, "dirty data to take the cache")
    for tenant in healthy, native:
        fill(tenant, len(tenant.data))
        tenant.scribble(40)
        tenant.handle.flush()
        tenant.verify()
    fc("flow", "drop", "b")
    healthy.check_image()
    assert not stuck[0].done() and not all(work.done() for work in stuck[2:])
    stalled.store.resume()
    for work in stuck:
        work.result()
    stalled.handle.flush()
    stalled.check_image()


def test_reads_go_ahead_of_background_write_back(running, rig):
    v = GatedTenant(running, rig, "v", 4 * M, *HOLD_DIRTY)
    for i in range(24):
        fill(v, PAGE, 2 * PAGE * i)
    read = v.hold("read", v.read, 64 * K, 2 * M)
    v.hold("write", v.set, "dirty-threshold=0").result()
    assert v.count("dirty_bytes") == 24 * PAGE
    assert len(v.store.requests("Write")) <= 4
    v.release("read")
    read.result()
    v.release("write")
    v.until("dirty_bytes", 0)


def test_flows_share_a_store_by_weight(running, rig):
    v = Tenant(running, rig, "v", 8 * M, delay="20ms")

    def flood(handle, start):
        places = range(start, start + OBJECT, 2 * PAGE)
        pipeline(handle, (handle.aio_pread(nbd.Buffer(PAGE), at) for at in places))

    v.store.stop()
    # The lighter one is first in the queue.
    floods = [background(flood, running.open("v:backup"), OBJECT)]
    wait_for(lambda: v.count("waiting", "backup") == 64)
    floods.append(background(flood, v.handle, 0))
    wait_for(lambda: v.count("waiting", "blocks") == 64)
    v.store.resume()
    floods[1].result()
    running("flow", "set", "v:backup", "weight=10000")
    floods[0].result()
    contended = [at < OBJECT for at, _ in v.store.requests("Read")[100:500]]
    assert 0.65 < sum(contended) / len(contended) < 0.95


@pytest.mark.parametrize("outage", ["stop", "kill"])
def test_misses_and_flushes_time_out_and_dirty_data_is_kept(fc, rig, outage):
    v = Tenant(fc.up("--store-timeout", "500ms"), rig, "v", M, *HOLD_DIRTY)
    scan(v, 64 * K)
    getattr(v.store, outage)()
    fill(v, 64 * K, 64 * K)
    started = time.monotonic()
    flush = background(refusal, fc.open("v").flush)
    assert refusal(v.read, PAGE, 512 * K) == flush.result() == "EIO"
    assert time.monotonic() - started >= 0.5
    scan(v, 128 * K)
    assert v.count("dirty_bytes") == 64 * K
    v.store.resume() if outage == "stop" else v.store.start()
    v.until("dirty_bytes", 0)
    v.check_image()
    v.verify()


@pytest.mark.parametrize("changed", [False, True])
def test_a_file_changed_while_the_instance_was_dead_is_read_again(running, rig, changed):
    image = rig.image("v", M)
    running("volume", "attach", "v", image)
    running("flow", "set", "v", *HOLD_DIRTY)
    model = Model(running.open("v"), image.read_bytes())
    model.verify()
    fill(model, 512, 512)
    running.kill_all()
    if changed:
        with image.open("r+b") as file:
            for at in 2 * K, 512 * K:
                model.data[at : at + 7] = b"changed"
                os.pwrite(file.fileno(), b"changed", at)
    model.handle = running.up().open("v")
    model.verify()
    assert bool(running.flow("v:blocks", "misses")) == changed


@pytest.mark.threads
def test_a_discard_of_the_whole_device_spares_its_neighbours_and_later_writes(fc, rig):
    other = Tenant(fc.up("--workers", 4), rig, "other", M, *HOLD_DIRTY)
    fc("flow", "set", "v", *HOLD_DIRTY)
    v = Model(fc.create("v", "16M"))
    fill(other, M)
    fill(v, 8 * M)
    v.handle.flush()
    fill(v, 6 * M, 6 * M)
    v.handle.trim(16 * M, 0)
    v.data[:] = bytes(16 * M)
    assert fc.flow("v:blocks", "used_bytes") == 0
    fill(v, 1000, 7 * M)
    fc("flow", "drop", "v")
    v.verify()
    assert (other.count("dirty_bytes"), other.misses(M)) == (M, 0)


def processor_seconds(pids):
    """From the processes' own clocks: the ticks in /proc are too coarse."""
    total, clock = 0, ctypes.c_int()
    for pid in pids:
        assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
        total += time.clock_gettime(clock.value)
    return total


def test_an_idle_instance_uses_under_a_hundredth_of_a_core(fc, rig):
    v = Tenant(fc.up("--workers", 4), rig, "v", 8 * M, *HOLD_DIRTY, "ttl=1h", "iops=100000")
    v.scribble(50)
    fc("flow", "set", "scratch", "write=only")
    fill(Model(fc.create("scratch", "8M")), 8 * M)
    # Scratch data cannot be drained, and the cache must not keep trying.
    fc("flow", "set", "scratch", "limit=1M")
    pids, seconds = fc.processes(), 2
    before = processor_seconds(pids)
    time.sleep(seconds)
    assert processor_seconds(pids) - before <= seconds / 100
