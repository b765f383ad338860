"""Who pays for data that several flows read."""

import re

import pytest

from harness import K, same, wait_for
from test_library import Shell


@pytest.mark.threads
def test_dropping_the_payer_does_not_send_the_others_to_the_store(fc, rig):
    fc.up("--workers", "2")
    objects = {b"part%d" % number: rig.rng.randbytes(64 * K) for number in range(8)}
    total = sum(map(len, objects.values()))
    first, *others = (Shell(fc, flow=(b"app%d" % number, b"objects")) for number in range(3))

    def read_through(client):
        for name, data in objects.items():
            same(client.read(name, len(data)), data)

    def shown(flow):
        counters = fc.json("flow", "show", flow)
        return tuple(counters[f"{key}_bytes"] for key in ("used", "lent", "shared"))

    for name, data in objects.items():
        first("write", name, data)
    for client in others:
        read_through(client)
    wait_for(lambda: shown("app0") == (total, total, 0), "the payer's counts")
    wait_for(lambda: shown("app1") == shown("app2") == (0, 0, total), "the readers' counts")
    assert re.search(r"shared\W+512", fc("flow", "show", "app1"))

    fc("flow", "drop", "app0")
    assert shown("app1")[0] + shown("app2")[0] == total
    fc("flow", "drop", "app1")
    wait_for(lambda: shown("app2") == (total, 0, 0), "the last reader to pay for all")
    read_through(others[1])
    assert fc.flow("app2", "fetched_bytes") == 0
    fc("flow", "drop", "app2")
    assert fc.status()["cache"]["used_bytes"] == 0
