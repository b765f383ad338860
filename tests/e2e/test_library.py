"""libflowcache, through the C programs in tests/clients."""

import errno
import random
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUILD, HOLD_DIRTY, SEED, SOURCE, K, M, Model, read_all, run, same, wait_for

CLIENTS = BUILD / "tests"
LIBRARY = BUILD / "lib" / "libflowcache.so"
HEADER = SOURCE / "peers" / "client" / "include" / "flowcache.h"
FUA, NO_FILL, CACHE_ONLY, NO_HOLE = 1, 2, 4, 8
VOLUME = b""


class Shell:
    """A client that makes the calls it is told to. Enough of a libnbd handle for a Model, too."""

    def __init__(self, fc, volume=None, flow=(b"app", b"objects")):
        self.process = fc.spawn(CLIENTS / "shell", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self("flow", *flow)
        if volume:
            self("open", volume.encode())

    def send(self, verb, name=VOLUME, data=b"", length=None, offset=0, flags=0, expiry=0):
        length = len(data) if length is None else length
        line = f"{verb} x{name.hex()} x{data.hex()} {length} {offset} {flags} {expiry}\n"
        self.process.stdin.write(line.encode())
        self.process.stdin.flush()

    def receive(self):
        result, data = self.process.stdout.readline().split()
        self.data = bytes.fromhex(data[1:].decode())
        return int(result)

    def attempt(self, *words, **options):
        self.send(*words, **options)
        return self.receive()

    def __call__(self, *words, **options):
        result = self.attempt(*words, **options)
        assert result >= 0, self.data
        return result

    def read(self, name, length, offset=0, **options):
        self("read", name, length=length, offset=offset, **options)
        return self.data

    def holds(self, name, data):
        """Checks an object, to the byte; None stands for an absent one."""
        assert self.attempt("info", name) == (-errno.ENOENT if data is None else len(data)), name
        same(self.read(name, len(data or b"") + 100), bytes(data or b"") + bytes(100), repr(name))

    def get_size(self):
        return self("info")

    def pread(self, length, offset):
        return self.read(VOLUME, length, offset)

    def pwrite(self, data, offset):
        self("write", VOLUME, data, offset=offset)

    def zero(self, length, offset, no_hole):
        self("zero", length=length, offset=offset, flags=NO_HOLE if no_hole else 0)

    def close(self):
        self.process.stdin.close()
        self.process.stdin = None
        assert self.process.wait() == 0


class Objects:
    """What the objects must hold."""

    NAMES = b"a", b"b", b"dir/c", b"../../d", b".", b"e\n%41 \xff", b"\xfe" * 200

    def __init__(self):
        self.rng, self.held = random.Random(SEED), {}

    def step(self, shell):
        name, other = self.rng.choices(self.NAMES, k=2)
        data = self.rng.randbytes(self.rng.randint(1, self.rng.choice((20, 5 * K, 70 * K))))
        verbs = "write", "append", "check", "delete", "copy", "rename", "flush"
        (verb,) = self.rng.choices(verbs, (6, 6, 4, 1, 2, 1, 1))
        if verb == "write":
            held = self.held.setdefault(name, bytearray())
            offset = self.rng.randint(0, self.rng.choice((len(held), 300 * K)))
            shell("write", name, data, offset=offset, flags=self.rng.choice((0, 0, 0, NO_FILL)))
            held += bytes(max(0, offset - len(held)))
            held[slice(offset, offset + len(data))] = data
        elif verb == "append":
            assert shell("append", name, data) == len(self.held.get(name, b""))
            self.held.setdefault(name, bytearray()).extend(data)
        elif verb == "check":
            shell.holds(name, self.held.get(name))
        elif verb in ("copy", "rename"):
            assert shell.attempt(verb, name, other) == (0 if name in self.held else -errno.ENOENT)
            if name in self.held:
                self.held[other] = self.held.pop(name) if verb == "rename" else self.held[name][:]
        else:
            shell(verb, name)
            if verb == "delete":
                self.held.pop(name, None)

    def verify(self, shell):
        for name in self.NAMES:
            shell.holds(name, self.held.get(name))


def test_the_header_s_promises(running):
    running("volume", "create", "v", "64M")
    running("flow", "set", "scratch", "write=only")
    run(CLIENTS / "contract", env=running.env)


@pytest.mark.parametrize("workers, mode", [(1, "wait"), (4, "poll")])
def test_concurrent_requests_match_a_model(fc, rig, workers, mode):
    fc.up("--memory", "8M", "--workers", workers)
    fc("volume", "create", "v", 12 * M + 8 * 333, "--object-size", "1M")
    with open(rig.root / "model", "wb") as model:
        run(CLIENTS / "scribble", "v", mode, 2000, SEED, env=fc.env, stdout=model)
    fc.down()
    same(read_all(fc.up().open("v")), (rig.root / "model").read_bytes())


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.unsanitized), 4])
def test_objects_match_a_model_across_flush_drop_and_restart(fc, rig, workers):
    fc.up("--workers", workers)
    objects, shell = Objects(), Shell(fc)
    for command in "flush", "drop", "drop":
        for _ in range(80):
            objects.step(shell)
        fc("flow", command, "app")
        objects.verify(shell)
    objects.step(shell)
    fc.down()
    assert shell.attempt("info", b"a") == -errno.ESHUTDOWN and b"shut down" in shell.data
    shell.close()
    objects.verify(Shell(fc.up()))
    assert list(rig.root.iterdir()) == [fc.directory], "a name escaped the store"


@pytest.mark.parametrize("policy", ["back", "through", "around", "only"])
def test_flows_and_front_ends_see_each_other_s_writes(fc, policy):
    fc.up("--workers", 4)
    fc("flow", "set", "*:other", f"write={policy}")
    model = Model(fc.create("v", 2 * M + 123, "--object-size", "512K"))
    shells = Shell(fc, "v"), Shell(fc, "v:other", flow=(b"app", b"other"))
    handles, objects = (model.handle, *shells), Objects()
    for _ in range(150):
        model.handle = model.rng.choice(handles)
        model.scribble(1, longest=40 * K)
        objects.step(model.rng.choice(shells))
    for model.handle in handles:
        model.verify()
    for shell in shells:
        objects.verify(shell)


@pytest.mark.threads
def test_appends_from_two_clients_never_overlap(fc):
    fc.up("--workers", 4)

    def append(who):
        shell = Shell(fc, flow=(who, b"objects"))
        lines = [b"%s %d %s\n" % (who, i, who * (i * 7 % 300)) for i in range(400)]
        return [(shell("append", b"log", line), line) for line in lines]

    with ThreadPoolExecutor() as pool:
        placed = sorted(sum(pool.map(append, (b"a", b"b")), []))
    log = b"".join(line for _, line in placed)
    assert all(log.startswith(line, offset) for offset, line in placed)
    Shell(fc).holds(b"log", log)
    fc.down()
    Shell(fc.up()).holds(b"log", log)


@pytest.mark.parametrize("name, flow", [(VOLUME, "v:blocks"), (b"o", "app:objects")])
def test_options(running, rig, name, flow):
    running("volume", "create", "v", "8M")
    running("flow", "set", flow, *HOLD_DIRTY, "readahead=0")
    shell, data = Shell(running, "v"), rig.rng.randbytes(600 * K)

    def cached(offset=0):
        result = shell.attempt("read", name, length=8 * K, offset=offset, flags=CACHE_ONLY)
        assert result in (0, -errno.ENODATA)
        return result == 0

    shell("write", name, data, flags=FUA)
    assert running.flow(flow, "dirty_bytes") == 0 and cached()
    running("flow", "drop", flow)
    assert not cached() and b"not in the cache" in shell.data
    same(shell.read(name, len(data), flags=NO_FILL), data)
    shell("write", name, data, offset=M, flags=NO_FILL)
    assert not cached() and not cached(M) and running.flow(flow, "used_bytes") == 0
    shell.read(name, 8 * K, expiry=3600 * 1000)
    same(shell.read(name, 8 * K, flags=CACHE_ONLY), data[: 8 * K])
    running("flow", "drop", flow)
    shell.read(name, 8 * K, expiry=50)
    wait_for(lambda: not cached(), "the data to expire")
    same(shell.read(name, len(data), M), data)


def test_what_was_made_durable_survives_a_power_cut(running):
    running("volume", "create", "v", "1M")
    running("flow", "set", "*", *HOLD_DIRTY)
    shell = Shell(running, "v", flow=(b"first", b"objects"))
    shell("write", b"flow", b"1")
    shell("flush-flow")
    shell("flow", b"second", b"objects")
    for name in VOLUME, b"object", b"deleted", b"old":
        shell("write", name, b"2", offset=5000)
        shell("flush", name)
    shell("append", b"appended", b"3", flags=FUA)
    shell("delete", b"deleted", flags=FUA)
    shell("copy", b"object", b"copied", flags=FUA)
    shell("rename", b"old", b"new", flags=FUA)
    running.kill_all(lose_memory=True)
    shell, two = Shell(running.up(), "v"), bytes(5000) + b"2"
    assert shell.pread(5001, 0) == two
    expected = {b"flow": b"1", b"appended": b"3", b"deleted": None, b"old": None}
    for name, data in {b"object": two, b"copied": two, b"new": two, **expected}.items():
        shell.holds(name, data)


def test_a_stream_of_reads_is_read_ahead(running, rig):
    shell = Shell(running)
    shell("write", b"o", rig.rng.randbytes(M), flags=NO_FILL)
    for offset in range(0, 128 * K, 4 * K):
        shell.read(b"o", 4 * K, offset)
    ahead = dict(length=4 * K, offset=128 * K, flags=CACHE_ONLY)
    wait_for(lambda: shell.attempt("read", b"o", **ahead) == 0, "readahead")


def test_a_copy_of_scratch_data_keeps_its_holes(running):
    running("flow", "set", "app", "write=only")
    shell = Shell(running)
    shell("write", b"sparse", b"x\0", offset=20 * M)
    shell("rename", b"sparse", b"moved")
    assert shell("info", b"moved") == 20 * M + 2 and shell.read(b"moved", 1, 20 * M) == b"x"
    assert running.flow("app", "used_bytes") < M


def test_a_read_only_volume_refuses_changes(running, rig):
    image = rig.image("image", M)
    running("volume", "attach", "v", image, "--read-only")
    shell = Shell(running, "v")
    assert shell("read-only") == 1
    for verb in "write", "zero", "discard":
        assert shell.attempt(verb, VOLUME, b"x") == -errno.EROFS and b"read-only" in shell.data
    same(read_all(shell), image.read_bytes())


def test_a_client_waits_out_the_death_of_each_peer(fc, rig):
    fc.up("--isolate", "--memory", "8M", "--workers", 2)
    fc("volume", "create", "v", "8M")
    with open(rig.root / "model", "wb") as model:
        words = CLIENTS / "scribble", "v", "poll", 0, SEED
        client = fc.spawn(*words, stdin=subprocess.PIPE, stdout=model)
    for peer in "cached", "store", "volume":
        before = fc.flow("v", "written_bytes")
        wait_for(lambda: fc.flow("v", "written_bytes") != before, "the client to write")
        fc.kill(peer)
    client.communicate()
    client.stdin = None
    assert client.returncode == 0
    same(read_all(fc.open("v")), (rig.root / "model").read_bytes())


def test_a_crashed_instance_refuses_new_clients_and_keeps_its_old_ones(fc):
    assert "no instance is running" in run(CLIENTS / "shell", env=fc.env, status=1).stderr
    shell = Shell(fc.up())
    shell("append", b"log", b"one ")
    fc.kill(*set(fc.pids().values()))
    assert "crashed" in run(CLIENTS / "shell", env=fc.env, status=1).stderr
    shell.send("append", b"log", b"two")
    fc.up()
    assert shell.receive() == 4
    shell.holds(b"log", b"one two")


def test_killed_clients_give_back_their_ports_buffers_and_volumes(running):
    """Together they take more ports, and several times more memory, than the segment has."""
    running("volume", "create", "v", "8M")
    run(CLIENTS / "victims", "v", 300, env=running.env)
    shell = Shell(running, "v")
    assert "in use" in running.fails("volume", "remove", "v")
    shell.process.send_signal(signal.SIGKILL)
    running("volume", "remove", "v")


def test_the_example(running):
    running.create("v", M + 1).pwrite(b"ab", 64 * K - 1)
    output = run(BUILD / "bin" / "flowcache-example", "v", env=running.env).stdout
    assert output == "v: 2 blocks of 64 KiB hold data\n"
    Shell(running).holds(b"census", output.encode())
    failure = run(BUILD / "bin" / "flowcache-example", "w", env=running.env, status=1)
    assert "no volume 'w'" in failure.stderr


def test_the_library_exports_its_api_alone_and_needs_only_libc():
    declared = set(re.findall(r"^\w.*?\b(flowcache_\w+)\(", HEADER.read_text(), re.MULTILINE))
    symbols = run("nm", "--dynamic", "--defined-only", LIBRARY).stdout.split()[2::3]
    versioned = {f"{name}@@FLOWCACHE_0.1" for name in declared - {"flowcache_done_fn"}}
    assert set(symbols) - {"FLOWCACHE_0.1"} == versioned
    needed = re.findall(r"NEEDED.*\[(.*)\]", run("readelf", "--dynamic", LIBRARY).stdout)
    assert not [name for name in needed if not re.match(r"libc\.|ld-|lib\w+san\.", name)]


@pytest.mark.parametrize("compiler, language", [("cc", "c99"), ("c++", "c++11")])
def test_the_header_stands_alone(rig, compiler, language):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    header = shutil.copy(HEADER, rig.root)
    flags = f"-std={language}", "-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only"
    run(compiler, *flags, "-x", language.rstrip("19"), header)
