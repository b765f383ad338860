"""NBD clients that are slow, stuck, gone or too many hold up nobody."""

import contextlib
import os
import resource
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import raw_nbd as wire
from harness import FLOWCACHE, K, M, Model, same, wait_for
from raw_nbd import READ, WRITE, Raw

CONNECTIONS = 1024


@pytest.fixture
def descriptors():
    """Enough of them, here and in the instance, for the most connections there can be."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 3 * CONNECTIONS:
        pytest.skip(f"a process may have only {hard} descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 3 * CONNECTIONS), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def attach_slow(instance, rig, size):
    store = rig.store(rig.image("image", size))
    instance("volume", "attach", "slow", store.uri)
    instance("flow", "set", "slow", "readahead=0")
    return store


def ask_for_reads(client, count, length):
    client.send(b"".join(client.header(READ, n * length, length) for n in range(count)))


def check_service(instance, rig):
    """New connections can list, write, read and flush, with both kinds of reply."""
    instance("volume", "create", "live", "8M")
    for structured in False, True:
        client, data = Raw(instance.socket), rig.rng.randbytes(M + 77)
        assert (wire.SERVER, wire.string("live")) in client.ask(wire.LIST)
        client.go("live", structured).write(data, 4 * M - 1001)
        same(client.read(len(data), 4 * M - 1001), data)
        assert not client.command(wire.FLUSH).error
    assert client.command(wire.BLOCK_STATUS, 4 * M, 4 * K).data == [(4 * K, 0)]


def test_clients_that_stop_reading_or_writing_halfway(running, rig):
    model = Model(running.create("v", "32M"))
    model.write(rig.rng.randbytes(8 * M), 0)
    running("volume", "create", "w", "1M")
    readers = [Raw(running.socket).go("v", n % 2) for n in range(16)]
    writers = [Raw(running.socket).go("w") for _ in range(150)]
    for client in readers:
        client.send(client.header(READ, 0, 32 * M))
    wait_for(lambda: all(client.readable() for client in readers))
    for client in writers:
        client.send(client.header(WRITE, 0, 256 * K) + b"x" * K)
    wait_for(lambda: all(client.all_taken() for client in writers))
    # The spare buffers are gone, so this listing comes a page of memory at a time.
    names = [f"{n:02}" + "n" * 125 for n in range(30)]
    for name in names:
        running("volume", "create", name, "1M")
    listed = [data[4:].decode() for _, data in Raw(running.socket).ask(wire.LIST)[:-1]]
    assert listed == [*names, "v", "w"]
    check_service(running, rig)
    for client in writers[::50]:
        client.send(b"x" * 255 * K)
        assert not client.reply().error
    for client in readers[2:] + writers:
        client.close()
    for client in readers[:2]:
        same(client.reply().data, model.data)


def test_a_thousand_connections_behind_a_stalled_store(descriptors, running, rig):
    store = attach_slow(running, rig, 4 * M)
    clients = [Raw(running.socket).go("slow", n % 2) for n in range(1000)]
    store.stop()
    for number, client in enumerate(clients):
        ask_for_reads(client, *((4, M) if number < 8 else (300 if number < 40 else 3, 4 * K)))
    wait_for(lambda: all(client.all_taken() for client in clients))
    check_service(running, rig)
    for client in clients[::3]:
        client.close()
    del clients[::3]
    store.resume()
    data = store.image.read_bytes()
    for client in clients:
        asked = dict(client.pending)
        for _ in asked:
            cookie, error, got = client.reply()
            _, offset, length, _ = asked[cookie]
            assert not error
            same(got, data[slice(offset, offset + length)])


def test_a_starved_connection_goes_on_when_others_give_back(running, rig):
    store = attach_slow(running, rig, M)
    client = Raw(running.socket).go("slow")
    cached = client.read(4 * K, 0)
    hogs = [Raw(running.socket).go("slow") for _ in range(100)]
    for hog in hogs:
        hog.send(hog.header(WRITE, 0, 256 * K))
    wait_for(lambda: all(hog.all_taken() for hog in hogs))
    store.stop()
    client.send(client.header(READ, 512 * K, 4 * K) + client.header(READ, 0, 4 * K))
    wait_for(client.all_taken)
    for hog in hogs:
        hog.close()
    assert client.reply() == (client.cookie, 0, cached)


def test_a_vanished_clients_reads_are_cancelled_and_land_in_nobodys_buffers(running, rig):
    store = attach_slow(running, rig, 4 * M)
    running("volume", "create", "v", "4M")
    gone, writer = Raw(running.socket).go("slow"), Raw(running.socket).go("v")
    store.stop()
    ask_for_reads(gone, 4, 256 * K)
    wait_for(lambda: running.flow("slow:blocks", "misses") == M // (4 * K))
    gone.close()
    wait_for(lambda: not running.json("volume", "info", "slow")["in_use"])
    writer.send(writer.header(WRITE, 0, 256 * K) + b"x" * 128 * K)
    wait_for(writer.all_taken)
    store.resume()
    running("volume", "detach", "slow")
    writer.send(b"x" * 128 * K)
    assert not writer.reply().error
    same(writer.read(256 * K, 0), b"x" * 256 * K)


def try_to_connect(instance):
    with contextlib.suppress(ConnectionResetError):
        return Raw(instance.socket)
    return None


def test_connections_past_the_limit_are_refused(descriptors, running):
    running("volume", "create", "v", "1M")
    clients = [Raw(running.socket).go("v") for _ in range(CONNECTIONS)]
    assert not try_to_connect(running)
    assert "1024 connections" in running.log()
    clients.pop().close()
    assert wait_for(lambda: try_to_connect(running)).go("v").read(1, 0) == b"\0"


def test_running_out_of_descriptors_only_delays_newcomers(fc):
    disk = fc.up("--isolate").create("v", "1M")
    pid = fc.pid("nbd")
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    haggling = Raw(fc.socket)
    with ThreadPoolExecutor(1) as pool:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
        try:
            newcomer = pool.submit(Raw, fc.socket)
            wait_for(lambda: "cannot accept" in fc.log())
            # It sleeps rather than spins.
            wait_for(lambda: Path(f"/proc/{pid}/stat").read_text().split(") ")[-1][0] == "S")
            assert disk.pread(1, 0) == b"\0"
            assert "open files" in haggling.refusal(wire.GO, wire.info_data("v"))[1]
        finally:
            resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
        assert newcomer.result().go("v").read(1, 0) == b"\0"


def test_stopping_answers_requests_in_flight_and_waits_for_no_stuck_client(running, rig):
    store = attach_slow(running, rig, M)
    running("volume", "create", "v", "32M")
    waiting, haggling = Raw(running.socket).go("slow"), Raw(running.socket)
    idle, deaf, halfway = (Raw(running.socket).go("v") for _ in range(3))
    store.stop()
    waiting.send(waiting.header(READ, 0, 4 * K))
    deaf.send(deaf.header(READ, 0, 32 * M))
    halfway.send(halfway.header(WRITE, 0, 8) + b"half")
    wait_for(lambda: all(client.all_taken() for client in (waiting, deaf, halfway)))
    down = running.spawn(FLOWCACHE, "down", stdout=subprocess.DEVNULL)
    assert idle.rest() == haggling.rest() == b""
    store.resume()
    assert waiting.reply().data == store.image.read_bytes()[: 4 * K]
    assert waiting.rest() == halfway.rest() == b""
    assert down.wait() == 0


def test_requests_wait_for_a_stopped_cache(fc):
    fc.up("--isolate")("volume", "create", "v", "8M")
    client, cached = Raw(fc.socket).go("v"), fc.pid("cached")
    os.kill(cached, signal.SIGSTOP)
    stream = client.header(WRITE, 0, 8 * M) + b"x" * 8 * M
    with ThreadPoolExecutor(1) as pool:
        try:
            sending = pool.submit(client.send, stream)
            # The peer itself is not held up, and does not take more than its share.
            assert Raw(fc.socket).refusal(wire.STARTTLS)[0] == wire.UNSUP
            assert not sending.done() and not client.readable()
        finally:
            os.kill(cached, signal.SIGCONT)
    assert not client.reply().error
    same(client.read(8 * M, 0), b"x" * 8 * M)
