"""`restart`, and what clients see of it and of a crash."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, FLOWCACHE, HOLD_DIRTY, PEER, K, M, Model, alive, run, wait_for
from tenants import Tenant, background, fill
from test_library import Shell
from test_lifecycle import listen_as_service_manager, placements, start_in_foreground


def another_release(rig):
    """A copy of the programs elsewhere. Returns its two paths."""
    copies = [rig.root / "new" / path.relative_to(BUILD) for path in (FLOWCACHE, PEER)]
    for original, copy in zip((FLOWCACHE, PEER), copies):
        copy.parent.mkdir(parents=True)
        shutil.copy(original, copy)
    return copies


def programs(fc):
    return {Path(os.readlink(f"/proc/{pid}/exe")) for pid in fc.pids().values()}


@placements
def test_restart_replaces_every_program_and_keeps_all_else(fc, rig, placement):
    config = rig.file("conf", "[flow v]\nweight = 7\n")
    fc.up("--config", config, "--memory=32M", "--workers=2", *placement)(
        "cache", "set", "memory=48M"
    )
    config.unlink()
    tenant = Tenant(fc, rig, "v", 2 * M, *HOLD_DIRTY)
    tenant.verify()
    fill(tenant, M)
    library = Model(Shell(fc, "v"), tenant.data)
    before, old = fc.status(), fc.pids()
    command, peer = another_release(rig)
    tenant.store.stop()
    run(command, "restart", env=fc.env)
    assert programs(fc) == {command, peer}
    new = fc.pids()
    assert new.pop("supervisor") == old.pop("supervisor") and not any(map(alive, old.values()))
    assert len(set(new.values())) == len(set(old.values()))
    assert not any(Path(f"/proc/{pid}").exists() for pid in old.values())
    for key in "memory_bytes", "workers", "used_bytes", "dirty_bytes":
        assert fc.status()["cache"][key] == before["cache"][key]
    assert fc.json("flow", "show", "v")["policy"]["weight"] == 7
    library.read(64 * K, M - 32 * K)
    tenant.handle = fc.open("v")
    tenant.verify()
    tenant.store.resume()
    fc("restart")
    assert programs(fc) == {FLOWCACHE, PEER}
    library.handle.close()
    fc.down()
    tenant.check_image()


def test_restart_needs_no_home_store(running):
    running.create("v", "1M").pwrite(b"v" * M, 0)
    library = Shell(running, "v")
    home = running.status()["store"]
    os.rename(home, home + ".away")
    running("restart")
    assert library.pread(K, 0) == b"v" * K
    os.rename(home + ".away", home)
    library.close()


def test_a_service_manager_keeps_its_process(fc, rig):
    process = start_in_foreground(fc, rig)
    (rig.root / "notify").unlink()
    with listen_as_service_manager(fc, rig) as manager:
        del fc.env["NOTIFY_SOCKET"]
        fc("restart")
        assert manager.recv(2000).decode() == f"READY=1\nMAINPID={process.pid}"
    fc.status()
    process.terminate()
    assert process.wait() == 0


def test_a_release_that_cannot_take_over_is_refused_while_the_old_one_serves(running, rig):
    handle, pids = running.create("v", "1M"), running.pids()
    command, peer = another_release(rig)
    peer.write_text("#!/bin/sh\nexit 127\n")
    assert "does not run" in run(command, "restart", env=running.env, status=1).stderr
    (owners,) = (path for path in running.shm_present() if path.name.endswith("owners"))
    with open(owners, "r+b", buffering=0) as pool:
        version = os.pread(pool.fileno(), 4, 8)
        os.pwrite(pool.fileno(), bytes([99]), 8)
        assert "version 99" in running.fails("restart")
        os.pwrite(pool.fileno(), version, 8)
    assert running.pids() == pids and handle.pread(1, 0) == b"\0"


def test_restart_of_nothing_says_what_to_do(running):
    running.down()
    assert "flowcache up" in running.fails("restart")


def test_a_file_s_clean_data_stays_warm_through_kills_under_writes(running, rig):
    image = rig.image("v", 8 * M)
    running("volume", "attach", "v", image)
    running("flow", "set", "v", "write=through")
    model, going = Model(Shell(running, "v"), image.read_bytes()), [True]
    running("flow", "warm", "v")

    def write():
        while going:
            model.write(rig.rng.randbytes(64 * K), 0)

    writer = background(write)
    for _ in range(4):
        wait_for(lambda: running.flow("v", "written_back_bytes"), "writes")
        running.kill("cached")
    going.clear()
    writer.result(20)
    assert running.flow("v", "used_bytes") == 8 * M
    model.handle.close()


@pytest.mark.parametrize("event", ["nbd", "all", "restart"])
def test_qemu_reconnects_with_nothing_lost(running, event):
    running("volume", "create", "v", "8M")
    running("flow", "set", "v", *HOLD_DIRTY, "iops=20")
    options = (
        f"driver=nbd,server.type=unix,server.path={running.socket},export=v,reconnect-delay=30"
    )
    steps = [f"-P {number + 1} {number * 128}k 128k" for number in range(40)]
    commands = [f"{verb} {step}" for verb in ("write", "read") for step in steps]
    words = [word for command in commands for word in ("-c", command)]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    qemu = running.spawn("qemu-io", "-t", "unsafe", "--image-opts", options, *words, **output)
    wait_for(lambda: running.flow("v", "dirty_bytes") >= 256 * K, "QEMU to write")
    if event == "nbd":
        running.kill("nbd")
    elif event == "all":
        running.kill(*running.pids().values())
        running.up()
    else:
        running("restart")
    assert qemu.poll() is None
    running("flow", "unset", "v", "iops")
    text = qemu.communicate()[0]
    qemu.stdout = None
    assert qemu.returncode == 0 and text.count("131072/131072") == 80 and "fail" not in text, text


@pytest.mark.parametrize("part", ["owners", "buckets"])
def test_only_down_goes_on_once_the_cache_has_been_unlinked(running, rig, part):
    tenant = Tenant(running, rig, "v", M, *HOLD_DIRTY)
    fill(tenant, M)
    next(path for path in running.shm_present() if path.name.endswith(part)).unlink()
    assert "flowcache down" in running.fails("restart")
    running.kill("supervisor")
    assert "flowcache down" in running.fails("up")
    running.down()
    tenant.check_image()


def test_the_loss_of_a_dirty_cache_is_not_passed_over(running, rig):
    fill(Tenant(running, rig, "v", M, *HOLD_DIRTY), M)
    running.status()
    for path in running.shm_present():
        if path.name.endswith(("owners", "buckets")):
            path.unlink()
    running.kill("cached")
    wait_for(lambda: "1M of unwritten data with it" in running.log(), "the report")
    running("down", "--force")
    running.up()


@pytest.mark.parametrize("role", ["store", "nbd"])
def test_a_peer_that_is_killed_during_a_restart_is_started_again(fc, rig, role):
    fc.up("--isolate").expect_crashes = True
    tenant = Tenant(fc, rig, "v", M, "write=only")
    fill(tenant, M)
    command, peer = another_release(rig)
    once = f'[ "$1" = {role} ] && mkdir {rig.root}/once 2>/dev/null && kill -9 $$'
    peer.write_text(f'#!/bin/sh\n{once}\nexec {PEER} "$@"\n')
    run(command, "restart", env=fc.env)
    tenant.handle = fc.open("v")
    tenant.verify()
    assert (rig.root / "once").exists()


@placements
def test_a_start_that_fails_leaves_even_scratch_data(fc, rig, placement):
    tenant = Tenant(fc.up("--memory=32M", *placement), rig, "v", M, "write=only")
    fill(tenant, M)
    fc.socket.unlink()
    fc.socket.mkdir()
    assert "other than a socket" in fc.fails("restart")
    wait_for(lambda: not fc.processes(), "the instance to stop")
    assert "other than a socket" in fc.fails("up", *fc.options)
    fc.socket.rmdir()
    tenant.handle = fc.up().open("v")
    tenant.verify()
