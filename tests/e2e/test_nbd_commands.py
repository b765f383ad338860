"""Every NBD command, well formed and not, with simple and with structured replies."""

import contextlib
import errno
import socket

import nbd
import pytest
import raw_nbd as wire
from harness import HOLD_DIRTY, G, K, M, Model, same, wait_for
from raw_nbd import BLOCK_STATUS, CACHE, FLUSH, READ, TRIM, WRITE, ZERO, Raw

DATA, HOLE = 0, nbd.STATE_HOLE | nbd.STATE_ZERO

both_reply_kinds = pytest.mark.parametrize("structured", (False, True), ids=("simple", "chunks"))


def new_volume(instance, size, structured=False):
    instance("volume", "create", "v", size)
    return Raw(instance.socket).go("v", structured)


@both_reply_kinds
def test_the_largest_requests_stream_through(running, rig, structured):
    client, data = new_volume(running, "40M", structured), rig.rng.randbytes(32 * M)
    client.write(data, 4 * K + 3)
    # Small reads on both sides must neither cut into a simple reply nor deadlock with it.
    ranges = [(4 * K + 3 + at, 5 * K) for at in range(0, 32 * M, M)]
    ranges[10] = ranges[20] = 4 * K + 3, 32 * M
    first = client.cookie + 1
    client.send(b"".join(client.header(READ, *span) for span in ranges))
    for _ in ranges:
        cookie, error, got = client.reply()
        offset, length = ranges[cookie - first]
        assert not error
        same(got, data[slice(offset - 4 * K - 3, offset - 4 * K - 3 + length)])


@both_reply_kinds
def test_a_queue_deeper_than_the_port(running, structured):
    client, count = new_volume(running, "8M", structured), 3000
    blocks = [number.to_bytes(4, "big") * 128 for number in range(count)]
    for first in range(0, count, 1000):
        numbers = range(first, first + 1000)
        client.send(b"".join(client.header(WRITE, n * 512, 512) + blocks[n] for n in numbers))
        assert not any(client.reply().error for _ in numbers)
    client.send(b"".join(client.header(READ, number * 512, 512) for number in range(count)))
    assert [reply.data for reply in sorted(client.reply() for _ in blocks)] == blocks


@both_reply_kinds
def test_bad_requests_get_errors_and_change_nothing(running, structured):
    client = new_volume(running, "64M", structured)
    client.write(b"kept", 0)
    for kind, offset, length, flags, error in (
        (READ, 64 * M - 1, 2, 0, errno.EINVAL),
        (READ, 2**64 - 1, 2, 0, errno.EINVAL),
        (READ, 0, 32 * M + 1, 0, errno.EINVAL),
        (READ, 0, 4, wire.DF, errno.EINVAL),
        (WRITE, 64 * M - 1, 2, 0, errno.ENOSPC),
        (WRITE, 2**64 - 1, M, 0, errno.ENOSPC),
        (WRITE, 0, 32 * M + 1, 0, errno.EINVAL),
        (WRITE, 0, 4, wire.NO_HOLE, errno.EINVAL),
        (WRITE, 0, 4, 1 << 15, errno.EINVAL),
        (FLUSH, 1, 0, 0, errno.EINVAL),
        (FLUSH, 0, 1, 0, errno.EINVAL),
        (TRIM, 0, 64 * M + 1, 0, errno.EINVAL),
        (ZERO, 0, 64 * M + 1, 0, errno.ENOSPC),
        (ZERO, 0, 4, wire.FAST_ZERO, errno.EINVAL),
        (CACHE, 64 * M, 1, 0, errno.EINVAL),
        (CACHE, 0, 1, wire.REQ_ONE, errno.EINVAL),
        (BLOCK_STATUS, 64 * M, 1, 0, errno.EINVAL),
        (BLOCK_STATUS, 0, 0, 0, errno.EINVAL),
        (8, 0, 4, 0, errno.EINVAL),
        (0xFFFF, 0, 0, 0, errno.EINVAL),
    ):
        payload = b"x" * length if kind == WRITE else b""
        assert client.command(kind, offset, length, flags, payload).error == error
    assert client.command(BLOCK_STATUS, 0, 1).error == (0 if structured else errno.EINVAL)
    assert client.read(4, 0) + client.read(1, 64 * M - 1) == b"kept\0"


@both_reply_kinds
def test_empty_requests_and_needless_fua_do_no_harm(running, structured):
    client = new_volume(running, "1M", structured)
    client.write(b"kept", 0)
    for kind in READ, WRITE, TRIM, ZERO, CACHE:
        for offset, flags in (0, 0), (1, wire.FUA), (M, 0):
            assert client.command(kind, offset, 0, flags)[1:] == (0, b"")
    assert not client.command(FLUSH, flags=wire.FUA).error
    assert not client.command(CACHE, 0, 4, wire.FUA).error
    assert client.command(READ, 0, 4, wire.FUA).data == b"kept"


def test_a_read_only_export_refuses_changes(running, rig):
    image = rig.image("image", M)
    data = image.read_bytes()
    running("volume", "attach", "v", image, "--read-only")
    client = Raw(running.socket).go("v")
    assert client.command(WRITE, 0, M, data=bytes(M)).error == errno.EPERM
    assert client.command(ZERO, 0, M).error == client.command(TRIM, 0, M).error == errno.EPERM
    assert not client.command(FLUSH).error
    same(client.read(M, 0), data)


def test_fua_and_a_flush_on_another_connection_reach_the_store(running, rig):
    store = rig.store(rig.image("image", 4 * M), volatile=True)
    running("volume", "attach", "v", store.uri)
    running("flow", "set", "v", *HOLD_DIRTY)
    one, other = running.open("v"), running.open("v:other")
    assert one.can_multi_conn()
    model = Model(one, store.image.read_bytes())
    model.write(b"flushed" * 1000, 100)
    other.flush()
    same(store.image.read_bytes(), model.data)
    one.pwrite(b"w" * 600 * K, M + 1, nbd.CMD_FLAG_FUA)
    model.data[slice(M + 1, M + 1 + 600 * K)] = b"w" * 600 * K
    same(store.image.read_bytes(), model.data)
    one.zero(600 * K, 2 * M + 1, nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_NO_HOLE)
    model.data[slice(2 * M + 1, 2 * M + 1 + 600 * K)] = bytes(600 * K)
    same(store.image.read_bytes(), model.data)
    one.trim(M, 3 * M, nbd.CMD_FLAG_FUA)
    same(store.image.read_bytes(), model.data[: 3 * M] + other.pread(M, 3 * M))


def test_connections_see_each_others_writes(fc):
    model = Model(fc.up("--workers", 3).create("v", "12M"))
    handles = [fc.open(name) for name in ("v", "v", "v:other")]
    for _ in range(150):
        model.handle = model.rng.choice(handles)
        model.scribble(3)
    model.verify()


def test_cache_prefetches(running, rig):
    store = rig.store(rig.image("image", 8 * M))
    running("volume", "attach", "v", store.uri)
    running("flow", "set", "v", "readahead=0")
    disk = running.open("v")
    disk.cache(2 * M, 3 * M)
    wait_for(lambda: store.bytes_read() == 2 * M)
    same(disk.pread(2 * M, 3 * M), store.image.read_bytes()[slice(3 * M, 5 * M)])
    assert store.bytes_read() == 2 * M


def test_block_status_follows_writes_and_discards(running):
    client = new_volume(running, "8G", structured=True)

    def status(offset, length, flags=0):
        return client.command(BLOCK_STATUS, offset, length, flags).data

    client.write(bytes(range(256)) * 16 * K + b"x" * M, 4 * M)
    client.write(b"x" * 4 * K, 20 * M)
    expected = [(4 * M, HOLE), (5 * M, DATA), (11 * M, HOLE), (4 * K, DATA), (4 * M - 4 * K, HOLE)]
    assert status(0, 24 * M) == expected
    assert not client.command(FLUSH).error
    running("flow", "drop", "v")
    assert status(0, 24 * M) == expected
    assert status(9 * M - 1, 3) == [(1, DATA), (2, HOLE)]
    assert status(5 * M, 24 * M, wire.REQ_ONE) == [(4 * M, DATA)]
    assert status(5 * M, 100, wire.REQ_ONE) == [(100, DATA)]
    assert status(G, 4 * G - 1) == [(256 * M, HOLE)]
    assert status(8 * G - 1, 1) == [(1, HOLE)]
    assert not client.command(TRIM, 4 * M, 4 * M, wire.FUA).error
    assert status(0, 9 * M) == [(8 * M, HOLE), (M, DATA)]
    assert not client.command(ZERO, 0, 4 * M, wire.NO_HOLE | wire.FUA).error
    assert status(0, 8 * M) == [(4 * M, DATA), (4 * M, HOLE)]


def test_a_whole_device_is_discarded_in_one_request(running):
    size = 4 * G - M
    client, places = new_volume(running, size), (0, 4 * M - 2, 2 * G, size - 4)
    for kind in TRIM, ZERO:
        for offset in places:
            client.write(b"gone", offset)
        assert not client.command(kind, 0, size).error
        assert [client.read(4, offset) for offset in places] == [bytes(4)] * 4
    client.write(b"new", 1)
    assert client.read(5, 0) == b"\0new\0"


@both_reply_kinds
def test_a_stores_error_is_an_error_and_never_data(running, rig, structured):
    store = rig.store(rig.image("image", 32 * M, filled=False), error="EIO")
    running("volume", "attach", "v", store.uri)
    running("flow", "set", "v", "readahead=0")
    client = Raw(running.socket).go("v", structured)
    client.read(8 * M, 0)
    store.fail()
    for offset, length in (16 * M, 4 * K), (8 * M - 300 * K, M), (8 * M, 24 * M):
        assert client.command(READ, offset, length).error == errno.EIO
    if structured:
        assert client.command(READ, 0, 32 * M).error == errno.EIO
        assert client.read(1, 0) == b"\0"
    else:
        client.send(client.header(READ, 0, 32 * M))
        assert 16 < len(client.rest()) <= 16 + 8 * M


def test_a_write_that_fails_halfway_leaves_the_stream_in_step(running, rig):
    store = rig.store(rig.image("image", 32 * M, filled=False))
    running("volume", "attach", "v", store.uri)
    running("flow", "set", "v", "limit=2M", "full=fail")
    client = Raw(running.socket).go("v")
    client.write(b"x" * 4 * K, 0)
    store.stop()
    assert client.command(WRITE, 0, 16 * M, data=b"x" * 16 * M).error == errno.ENOSPC
    assert client.read(4 * K, 0) == b"x" * 4 * K


def test_half_a_block_is_never_written(running):
    client = new_volume(running, "8M")
    client.send(client.header(WRITE, 512, M) + b"x" * (300 * K + 100))
    disk = running.open("v")
    wait_for(lambda: disk.pread(1, 512) == b"x")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.rest() == b""
    written = disk.pread(2 * M, 0).rstrip(b"\0")
    assert len(written) % (4 * K) == 0 and written[512:].strip(b"x") == b""


@pytest.mark.parametrize("ending", ("disconnect", "end of input", "wrong magic"))
def test_an_ending_answers_what_came_before_and_frees_the_volume(running, ending):
    client = new_volume(running, "8M")
    stream = b"".join(client.header(WRITE, n * M, 4, wire.FUA) + b"data" for n in range(8))
    last = {"disconnect": client.header(wire.DISC), "wrong magic": bytes(28)}.get(ending)
    client.send(stream + (last or b""))
    if not last:
        client.socket.shutdown(socket.SHUT_WR)
    assert not any(client.reply().error for _ in range(8))
    assert client.rest() == b""
    running("volume", "remove", "v")


def damaged(rng, message):
    message = bytearray(message)
    for _ in range(rng.choice((0, 0, 0, 1, 1, 4))):
        message[rng.randrange(len(message))] = rng.choice((0, 1, 255, rng.randrange(256)))
    return bytes(message[: rng.randrange(len(message))] if rng.random() < 0.02 else message)


def garbage(rng, client):
    """Mostly in the protocol's shape, or it would not get far."""
    options = (wire.LIST, b""), (wire.STRUCTURED_REPLY, b""), (wire.INFO, wire.info_data("v", 1))
    options += ((wire.SET_CONTEXT, wire.context_data("v", wire.ALLOCATION)),)
    stream = b""
    for kind, data in *options, (rng.randrange(3, 13), rng.randbytes(rng.randrange(20))):
        message = wire.option(kind, data)
        stream += damaged(rng, message) if rng.random() < 0.3 else message
    stream += wire.option(wire.GO, wire.info_data("v"))
    for _ in range(20):
        kind = rng.choice((READ, WRITE, FLUSH, TRIM, CACHE, ZERO, BLOCK_STATUS))
        length = rng.randrange(rng.choice((2, 5 * K) if kind == WRITE else (2, 5 * K, M)))
        header = client.header(kind, rng.randrange(9 * M), length, rng.choice((0, 0, 0, 2, 8)))
        stream += header[:4] + damaged(rng, header[4:]) + bytes(length if kind == WRITE else 0)
    return stream


def test_garbage_harms_no_other_volume(running, rig):
    running("volume", "create", "v", "8M")
    bystander = Model(running.create("bystander", "1M"))
    for _ in range(200):
        client = Raw(running.socket)
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            client.send(garbage(rig.rng, client))
            client.socket.shutdown(socket.SHUT_WR)
        if rig.rng.random() < 0.7:
            client.rest()
        client.close()
        bystander.scribble(1, longest=8 * K)
    bystander.verify()
    wait_for(lambda: running.run("volume", "remove", "v", status=None).returncode == 0)
