"""`flowcache check` on a store: damage, leaks, unfinished work, and the inventories."""

import json
import os
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import FLOWCACHE, HOLD_DIRTY, K, M, alive, same, wait_for, write_all
from test_volumes import REMOVING, SHRINKING, contents, flip_byte, read_record, write_record

OBJECT = 256 * K


def store(fc):
    return fc.directory / "store"


def files(fc):
    return {path for path in store(fc).glob("[bm]*/**/*") if path.is_file()}


def layer(fc, name):
    return store(fc) / "blocks" / f"{read_record(fc, name)['layer']:016x}+"


def inventory(fc, name):
    return store(fc) / "maps" / "inventory+" / layer(fc, name).name[:-1]


def write(fc, name, data, offset=0):
    handle = fc.open(name)
    write_all(handle, data, offset)
    handle.flush()
    handle.shutdown()


def make(fc, name, objects=4):
    """A volume with each of its objects in the store. Returns its layer."""
    fc("volume", "create", name, objects * OBJECT, "--object-size", OBJECT)
    write(fc, name, b"x" * (objects * OBJECT))
    return layer(fc, name)


def plant(path, size=4 * K):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"?" * size)


def check(fc, *options, status=0):
    return json.loads(fc("check", "--json", *options, status=status))["store"]


def kinds(verdict):
    return sorted(finding["kind"] for finding in verdict["findings"])


def ranges(verdict):
    return sorted((f["volume"], f["offset"], f["length"]) for f in verdict["findings"])


def test_the_store_is_checked_only_when_no_configuration_is_given(fc, rig):
    assert "not checked: no instance" in fc.run("check").stderr
    assert not check(fc)["checked"] and "not checked" in fc.fails("check", "--repair")
    fc.up()
    assert "sound" in fc.run("check").stderr
    plant(store(fc) / "blocks" / "junk")
    result = fc.run("check", status=1)
    assert "leak: a stray name: blocks/junk" in result.stderr
    again = fc.run("check", rig.file("conf", result.stdout))
    assert (again.stdout, again.stderr) == (result.stdout, "")
    assert fc.run("check", "--memory=1G").stderr == ""
    assert "--repair" in fc.fails("check", "--repair", rig.root / "conf", status=2)


def test_a_lost_shared_object_names_each_volume_that_reads_it(running):
    sealed = make(running, "v")
    running("volume", "snapshot", "v", "s")
    running("volume", "clone", "s", "c")
    write(running, "c", b"c" * OBJECT, OBJECT)
    assert check(running)["findings"] == []
    (sealed / "1").unlink()
    (sealed / "2").unlink()
    lost = [("c", 2 * OBJECT, OBJECT), ("s", OBJECT, 2 * OBJECT), ("v", OBJECT, 2 * OBJECT)]
    assert ranges(check(running, "--repair", status=1)) == lost
    assert ranges(check(running, status=1)) == lost


def test_a_replaced_object_that_was_collected_is_not_missed(running):
    sealed = make(running, "v")
    running("volume", "snapshot", "v", "s")
    write(running, "v", b"y" * OBJECT)
    running("volume", "remove", "s")
    assert not (sealed / "0").exists() and check(running)["findings"] == []
    (layer(running, "v") / "0").unlink()
    assert ranges(check(running, status=1)) == [("v", 0, OBJECT)]


@pytest.mark.parametrize("taker", ["check", "down", "import", "tender"])
def test_an_inventory_shows_the_loss_of_a_volume_s_own_object(running, rig, taker):
    if taker == "import":
        running("volume", "import", "v", rig.image("a", 4 * OBJECT), "--object-size", OBJECT)
    else:
        make(running, "v")
    if taker == "check":
        running("check")
    elif taker == "down":
        running.down()
        running.up()
    elif taker == "tender":
        wait_for(inventory(running, "v").exists, "the inventory")
    (layer(running, "v") / "3").unlink()
    assert "volume 'v', bytes 786432 to 1048575" in running.fails("check", "--repair")
    running("volume", "snapshot", "v", "s")
    assert ranges(check(running, status=1)) == [(name, 3 * OBJECT, OBJECT) for name in "sv"]


def test_inventories_follow_discard_shrink_snapshot_and_remove(running):
    make(running, "v")
    running("check")
    handle = running.open("v")
    handle.trim(OBJECT, 0)
    handle.flush()
    handle.shutdown()
    running("volume", "resize", "v", 2 * OBJECT, "--shrink")
    running("volume", "resize", "v", 4 * OBJECT)
    assert check(running)["findings"] == []
    running("volume", "snapshot", "v", "s")
    write(running, "v", b"y")
    assert check(running)["findings"] == []
    running("volume", "remove", "v")
    running("volume", "remove", "s")
    running.down()
    assert not files(running)


def test_down_does_not_need_the_store_for_inventories(running, rig):
    make(running, "v")
    running("flow", "flush", "v")
    store(running).rename(rig.root / "away")
    running.down()


@pytest.mark.threads
def test_the_volume_peer_stops_although_the_store_hangs(running):
    make(running, "v")
    pids = running.pids()
    running.killed.add(pids["volume"])
    os.kill(pids["store"], signal.SIGSTOP)
    os.kill(pids["volume"], signal.SIGTERM)
    wait_for(lambda: not alive(pids["volume"]), "the volume peer to stop")


def test_leaks_of_every_kind_are_measured_and_deleted(running):
    sealed = make(running, "v")
    running("volume", "snapshot", "v", "s")
    running("check")
    (family,) = store(running).glob("maps/????????????????+")
    kept = files(running)
    make(running, "dead")
    running("volume", "snapshot", "dead", "dead-s")
    running.down()
    for name in "dead", "dead-s":
        (store(running) / "maps" / name).unlink()
    planted = [sealed / "9", sealed / "junk", family / "manifest-junk", layer(running, "v") / "x"]
    planted += [
        store(running) / name
        for name in ("blocks/00000000000000ab+/0", "blocks/a+/b", "blocks/%FF", "maps/a+/b")
    ]
    planted += [store(running) / "maps/%2Ea", store(running) / "maps/inventory+/00000000000000ab"]
    for path in planted:
        plant(path)
    running.up()
    before = files(running)
    verdict = check(running, status=1)
    assert set(kinds(verdict)) == {"leak"} and files(running) == before
    assert sum(finding["objects"] for finding in verdict["findings"]) == len(before - kept)
    assert verdict["leaked_bytes"] > 0
    assert check(running, "--repair")["repaired"] == verdict["leaks"]
    assert files(running) == kept and check(running)["findings"] == []


@pytest.mark.parametrize("victim", ["maps/s", "maps/*/manifest-*"])
@pytest.mark.parametrize("fault", ["flipped", "emptied"])
def test_nothing_is_deleted_while_a_damaged_map_may_name_it(running, victim, fault):
    make(running, "v")
    running("volume", "snapshot", "v", "s")
    running.down()
    plant(store(running) / "blocks/00000000000000ab+/0")
    (path,) = store(running).glob(victim)
    if fault == "flipped":
        flip_byte(path, 40)
    else:
        os.truncate(path, 0)
    before = files(running)
    verdict = check(running.up(), "--repair", status=1)
    assert ("damage", "s") in {(f["kind"], f.get("volume")) for f in verdict["findings"]}
    assert verdict["deletion_barred"] and files(running) == before


def test_an_open_volume_whose_record_is_lost_keeps_its_data(running):
    own = make(running, "v")
    (store(running) / "maps" / "v").unlink()
    assert "lost the record" in running.fails("check", "--repair")
    assert len(list(own.iterdir())) == 4


def test_a_missing_mark_and_a_damaged_inventory_are_made_again(running):
    make(running, "v")
    running("volume", "snapshot", "v", "s")
    running("volume", "clone", "s", "c")
    write(running, "v", b"y" * OBJECT)
    running("check")
    before = files(running)
    next(store(running).glob("maps/*/volume-c")).unlink()
    flip_byte(inventory(running, "v"), 30)
    assert kinds(check(running, status=1)) == ["damage", "damage"]
    assert check(running, "--repair")["repaired"] == 2
    assert check(running)["findings"] == [] and files(running) == before


def test_objects_that_are_too_long_or_past_the_end(running):
    own = make(running, "v")
    os.truncate(own / "1", OBJECT + 1)
    plant(own / "4")
    found = ranges(check(running, "--repair", status=1))
    assert found == [("v", OBJECT, OBJECT), ("v", 4 * OBJECT, OBJECT)] and (own / "4").exists()


def test_a_missing_image(running, rig):
    image = rig.image("a", M)
    running("volume", "attach", "gold", image, "--read-only")
    running("volume", "clone", "gold", "c")
    assert check(running)["volumes"] == 2
    running.down()
    image.unlink()
    assert "image of volume 'gold'" in running.up().fails("check")
    running.down()
    shutil.rmtree(running.directory / "attached")
    assert "'c' is a clone of an image that is not attached" in running.up().fails("check")


def test_unfinished_work_is_no_failure_and_is_finished(running):
    layers = {name: make(running, name) for name in ("removed", "shrunk", "staged")}
    running.down()
    write_record(running, "removed", state=REMOVING)
    write_record(running, "shrunk", state=SHRINKING, size=OBJECT, former_size=4 * OBJECT)
    plant(layers["staged"] / "2.new")
    plant(inventory(running, "staged").with_suffix(".new"))
    plant(store(running) / "maps/00000000000000ab+/volume-gone")
    assert kinds(check(running.up())) == ["unfinished"] * 5
    assert check(running, "--repair")["repaired"] == 5 and check(running)["findings"] == []
    assert [len(list(path.glob("*"))) for path in layers.values()] == [0, 1, 4]


def test_an_import_is_left_alone_until_it_has_died(running):
    words = FLOWCACHE, "volume", "import", "v", "-"
    importer = running.spawn(*words, stdin=subprocess.PIPE, bufsize=0)
    importer.stdin.write(b"x" * 16 * M)
    wait_for(lambda: running.flow("v:blocks", "dirty_bytes") or len(files(running)) > 1, "data")
    assert check(running, "--repair")["findings"] == []
    importer.kill()
    importer.wait()
    assert kinds(check(running, "--repair")) == ["unfinished"] and not files(running)


def test_thousands_of_findings_come_in_pages(running):
    for number in range(1600):
        plant(store(running) / "blocks" / f"{number:0190}", 0)
    assert len({finding["text"] for finding in check(running, status=1)["findings"]}) == 1600


@pytest.mark.threads
def test_repairs_beside_commands_and_writes_find_no_fault(running, rig):
    make(running, "v", 8)
    running("flow", "set", "held", *HOLD_DIRTY)
    running.create("held", M).pwrite(b"h" * M, 0)
    image, handle, done = rig.image("a", M), running.open("v"), threading.Event()

    def repair():
        while not done.is_set():
            running("check", "--repair")

    with ThreadPoolExecutor(1) as pool:
        checker = pool.submit(repair)
        try:
            for turn in range(4):
                handle.pwrite(bytes([turn]) * M, turn * 4 * K)
                running("volume", "snapshot", "v", "s")
                running("volume", "clone", "s", "c")
                running("volume", "import", "i", image)
                write(running, "c", b"c" * K, OBJECT)
                running("volume", "remove", "s")
                running("volume", "resize", "c", OBJECT, "--shrink")
                same(contents(running, "c"), handle.pread(OBJECT, 0))
                same(contents(running, "i"), image.read_bytes())
                for name in "ci":
                    running("volume", "remove", name)
        finally:
            done.set()
        checker.result()
