"""Directories, files, devices and NBD exports behind the cache, as a user meets them."""

import errno
import os
import shutil

import nbd
import pytest
from harness import HOLD_DIRTY, K, M, Model, read_all, run, same, wait_for, write_all


def page_cache_bytes(*paths):
    counts = run("fincore", "--bytes", "--noheadings", "--output=RES", *paths).stdout
    return sum(map(int, counts.split()))


def objects(store):
    return [path for path in (store / "blocks").rglob("*") if path.is_file()]


def attach(fc, location, data):
    fc("volume", "attach", "v", location)
    return Model(fc.open("v"), data)


@pytest.mark.parametrize("no_io_uring", ["0", "1"])
@pytest.mark.threads
def test_a_file_of_odd_size_is_an_ordinary_image_after_a_flush(fc, rig, no_io_uring):
    fc.env["FLOWCACHE_NO_IO_URING"] = no_io_uring
    image = rig.image("odd", 5 * M + 123)
    model = attach(fc.up(), image, image.read_bytes())
    model.scribble(300)
    model.write(b"the very end", len(model.data) - 12)
    model.handle.flush()
    same(image.read_bytes(), model.data, "the image")
    fc.down()
    model.handle = fc.up().open("v")
    model.verify()


def test_a_device_with_4k_sectors(running, rig):
    image = rig.image("device", 6 * M)
    made = shutil.which("losetup") and run(
        "losetup", "--find", "--show", "--sector-size=4096", image, status=None
    )
    if not made or made.returncode:
        pytest.skip("cannot make a loop device")
    device = made.stdout.strip()
    try:
        model = attach(running, device, image.read_bytes())
        model.scribble(300)
        with pytest.raises(OSError) as refusal:
            os.open(device, os.O_RDONLY | os.O_EXCL)
        assert refusal.value.errno == errno.EBUSY
        running.down()
        same(image.read_bytes(), model.data, "the device")
    finally:
        run("losetup", "--detach", device)


def test_a_server_with_large_blocks(running, rig):
    limits = ["blocksize-minimum=64K", "blocksize-preferred=64K", "blocksize-maximum=64K"]
    store = rig.store(
        rig.image("a", 6 * M),
        filters=["blocksize-policy"],
        parameters=[*limits, "blocksize-error-policy=error"],
    )
    model = attach(running, store.uri, store.image.read_bytes())
    model.scribble(300)
    model.handle.flush()
    same(store.image.read_bytes(), model.data, "the export")


@pytest.mark.threads
def test_what_a_restarted_server_forgot_is_written_again(running, rig):
    store = rig.store(rig.image("a", 4 * M), volatile=True)
    model = attach(running, store.uri, store.image.read_bytes())
    running("flow", "set", "v", "dirty-age=10ms")
    model.write(rig.rng.randbytes(M), 0)
    wait_for(lambda: store.bytes_written() >= M, "write-back")
    store.restart()
    model.scribble(100)
    model.handle.flush()
    store.kill()
    same(store.image.read_bytes(), model.data, "the export")
    store.start()
    assert "lost the connection" in running.log() and "is available again" in running.log()


def test_attach_says_why_not(running, rig):
    os.mkfifo(rig.root / "fifo")
    assert "FIFO" in running.fails("volume", "attach", "v", rig.root / "fifo")
    store = rig.store(("pattern", "1M"))
    assert "--read-only" in running.fails("volume", "attach", "v", store.uri)
    image = rig.image("a", M)
    running("volume", "attach", "first", image)
    os.link(image, rig.root / "link")
    assert "'first'" in running.fails("volume", "attach", "v", rig.root / "link")
    running("volume", "detach", "first")
    running("volume", "attach", "v", rig.root / "link")


def test_a_shortened_image_gives_an_error(running, rig):
    image = rig.image("a", 8 * M)
    disk = attach(running, image, b"").handle
    os.truncate(image, M)
    with pytest.raises(nbd.Error):
        disk.pread(4 * K, 6 * M)
    assert "has shrunk" in running.log()
    os.truncate(image, 8 * M)


def test_the_page_cache_holds_no_second_copy(running, rig):
    image = rig.image("a", 8 * M, filled=False)
    if run("stat", "--file-system", "--format=%T", image).stdout.strip() in ("tmpfs", "zfs"):
        pytest.skip("this file system has no direct I/O")
    running("volume", "attach", "image", image)
    running("volume", "create", "native", "8M")
    data = rig.rng.randbytes(8 * M)
    for name in "image", "native":
        disk = running.open(name)
        write_all(disk, data)
        running("flow", "drop", name)
        same(read_all(disk), data)
    assert page_cache_bytes(image, *objects(running.directory / "store")) == 0


def test_a_missing_store_is_not_started_afresh(fc, rig):
    store = rig.root / "mount"
    model = Model(fc.up("--store", store).create("v", "4M"))
    model.scribble(50)
    fc.down()
    store.rename(rig.root / "away")
    store.mkdir()
    assert "is its file system mounted?" in fc.fails("up", *fc.options)
    (rig.root / "away").rename(store)
    model.handle = fc.up().open("v")
    model.verify()


def test_a_store_that_comes_back_is_used_again(fc, rig):
    store = rig.root / "mount"
    model = Model(fc.up("--store", store).create("v", "8M"))
    fc("flow", "set", "v", *HOLD_DIRTY)
    model.write(rig.rng.randbytes(M), 4 * M)
    store.rename(rig.root / "away")
    store.mkdir()
    flush = model.handle.aio_flush()
    wait_for(lambda: "a store is unavailable" in fc.log(), "the outage")
    (rig.root / "away").rename(store)
    while not model.handle.aio_command_completed(flush):
        model.handle.poll(-1)
    same(objects(store)[0].read_bytes(), model.data[slice(4 * M, 5 * M)], "the object")
    model.verify()


def test_up_says_why_a_store_will_not_do(fc, rig):
    assert "s3://volumes" in fc.fails("up", "--memory", "64M", "--store", "s3://volumes")
    assert "not empty" in fc.fails("up", "--memory", "64M", "--store", rig.root)
