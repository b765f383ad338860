"""tools/packages, against stand-ins for the system's commands, and the check of the layers."""

import os
from pathlib import Path

import pytest

from harness import SOURCE, run

pytestmark = pytest.mark.unsanitized
on_debian = pytest.mark.skipif(not Path("/etc/debian_version").exists(), reason="needs Debian")


class Machine:
    """It lacks libinih-dev until its apt-get, which only takes notes, is asked to install."""

    def __init__(self, rig):
        self.root = rig.root
        self.notes = rig.file("notes", "")
        self.command("apt-get", f'echo "$DEBIAN_FRONTEND $*" >>{self.notes}')
        self.command("sudo", f'echo sudo >>{self.notes}; exec "$@"')
        self.command("pkg-config", f'[ "$2" != inih ] || grep -q install {self.notes}')

    def command(self, name, script):
        (self.root / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.root / name).chmod(0o755)

    def packages(self, *words, uid=0, status=0):
        self.command("id", f"echo {uid}")
        env = {"PATH": f"{self.root}:{os.environ['PATH']}"}
        return run(SOURCE / "tools" / "packages", *words, env=env, status=status)


def test_listing_installs_nothing(rig):
    machine = Machine(rig)
    assert "libinih-dev" in machine.packages("--list", "build", status=1).stderr
    assert "unknown group" in machine.packages("biuld", status=2).stderr
    assert not machine.notes.read_text()


@on_debian
@pytest.mark.parametrize("uid", [0, 1000])
def test_installs_only_what_is_missing(rig, uid):
    machine = Machine(rig)
    assert "libinih-dev" in machine.packages("build", uid=uid).stdout
    notes = machine.notes.read_text()
    update, install = [line for line in notes.splitlines() if line != "sudo"]
    assert update.startswith("noninteractive") and update.endswith("update")
    assert install.endswith("install --no-install-recommends libinih-dev")
    assert ("sudo" in notes) == (uid != 0)

    assert not machine.packages("build", uid=uid).stdout
    assert machine.notes.read_text() == notes


@on_debian
def test_a_failed_installation_names_what_is_missing(rig):
    machine = Machine(rig)
    machine.command("apt-get", "exit 100")
    assert "apt-get install libinih-dev" in machine.packages("build", status=1).stderr


@pytest.mark.parametrize(
    "layer, line, allowed",
    [
        ("peers", '#include "cached/rules.h"', True),
        ("cached", '#include "xseg/request.h"', True),
        ("xseg", '#include "cached/rules.h"', False),
        ("xseg", '#include "../cached/rules.h"', False),
        ("cached", '#include "xseg/port.h"', False),
        ("cached", "#include <unistd.h>", False),
        ("cached", "pthread_mutex_lock(&lock);", True),
        ("cached", "pthread_create(&thread, NULL, run, NULL);", False),
        ("cached", "xseg_server_reply(server, job, 0, 0);", False),
    ],
)
def test_includes_point_down(rig, layer, line, allowed):
    (rig.root / layer).mkdir()
    rig.file(f"{layer}/a.c", line)
    checker = SOURCE / "tools" / "layers.awk"
    result = run("awk", "-f", checker, f"{layer}/a.c", cwd=rig.root, status=0 if allowed else 1)
    assert allowed or result.stdout.startswith(f"{layer}/a.c:1:")
