"""libflowcache's snapshot request, through tests/clients/snapshots.c."""

from harness import BUILD, HOLD_DIRTY, K, run


def test_the_library_takes_snapshots_that_outlast_the_cache(running):
    running("volume", "create", "v", "8M")
    running("flow", "set", "v", *HOLD_DIRTY)
    run(BUILD / "tests" / "snapshots", env=running.env)
    running.kill_all(lose_memory=True)
    running.up()
    assert running.open("first").pread(8 * K, 0) == b"\1" * 4 * K + bytes(4 * K)
    assert running.open("v@11").pread(4 * K, 0) == b"\2" * 4 * K
