"""Kills, signals and several hosts, with real processes on loopback."""

import signal
import socket
import time

import pandas as pd
import pytest
from helpers import BOX, finish, sphere, start_python

import jaxpso

OPTIONS = {"grid": {"c1": [1, 1.5]}, "runs": 8, "iterations": 40, "dtype": "float64"}
START = f"""
    import functools, os, signal, sys, time, warnings, jax, jaxpso
    from jaxpso.sweeps import block
    from jaxpso.sweeps import folder
    out, *cluster = sys.argv[1:]
    if cluster:
        address, process = cluster[0], int(cluster[1])
        jax.distributed.initialize(address, 2, process, coordinator_bind_address=address,
                                   cluster_detection_method="deactivate")
    problem = jaxpso.Problem(lambda x: (x**2).sum(), {BOX}, name="sphere")
    sweep = functools.partial(jaxpso.sweep, problem, "riw-pso", progress=False, **{OPTIONS})
"""
KILLED = """
    # However fast the machine, store runs under way and then wait to be killed.
    jaxpso.runtime.hardware.cores = lambda: 1
    from jaxpso.runtime.driver import Driver
    block.SNAPSHOT_SECONDS, advance = 0, Driver.advance
    Driver.advance = lambda self, slicer, most, deadline: (
        advance(self, slicer, 10, deadline)
        if self.left(self.record()).max() > 20 else time.sleep(300)
    )
    sweep(out=out)
"""
LATE = """
    time.sleep(3 * process)
    del jaxpso.runtime.program.Program.start
    print(sweep(out=out).fun.sum())
"""


def two_hosts(code, out):
    """The second has no access to the folder."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders = [out, out.with_name("unseen")]
    hosts = [start_python(START + code, path, address, i) for i, path in enumerate(folders)]
    try:
        return [finish(host).splitlines() for host in hosts]
    finally:
        for host in hosts:
            host.kill()
        assert not folders[1].exists()


@pytest.mark.slow
def test_killed_mid_run_on_four_devices_and_resumed_on_two_hosts_equals_unbroken(tmp_path):
    out = tmp_path / "sweep"
    victim, deadline = start_python(START + KILLED, out, devices=4), time.monotonic() + 300
    while not any(out.glob("_running-*")) and victim.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    victim.kill()
    _, errors = victim.communicate()
    assert victim.returncode == -signal.SIGKILL, errors
    assert "Traceback" not in errors
    assert any(out.glob("_running-*"))
    with pytest.warns(UserWarning, match="0 of its 16 rows"):
        jaxpso.load(out)

    first, second = two_hosts(LATE, out)
    assert first[-1] == second[-1]
    assert len(pd.read_parquet(out)) == 16
    unbroken = jaxpso.sweep(jaxpso.Problem(sphere, BOX), "riw-pso", **OPTIONS)
    pd.testing.assert_frame_equal(jaxpso.load(out), unbroken, rtol=1e-6, atol=0)


STOPPED = """
    def fail():
        raise LookupError("mine")

    # Each process has two runs. Its second never ends, and in process 1 something happens there.
    def stuck(self, *args):
        if len(started) > 1:
            if process == 1 and happenings and os.path.exists(f"{first}/0-{turn}"):
                happenings.pop()()
            open(f"{first}/{process}-{turn}", "w").close()
            return time.sleep(0.01)
        return advance(self, *args)

    advance, begin, first = block.HostDriver.advance, block.Block._begin, os.path.dirname(out)
    block.HostDriver.advance = stuck
    block.Block._begin = lambda self, stored: (started.append(1), begin(self, stored))
    problem = jaxpso.Problem(jaxpso.on_host(sum), [(0, 1)])
    signals = [functools.partial(signal.raise_signal, s) for s in (signal.SIGINT, signal.SIGTERM)]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")
    for turn, happening in enumerate([*signals, fail]):
        started, happenings = [], [happening]
        try:
            table = jaxpso.sweep(problem, "lus", runs=4, iterations=2, out=f"{out}-{turn}")
            print("outcome", len(table), table.attrs["complete"])
        except (Exception, SystemExit) as error:
            print("outcome", type(error).__name__, error)
"""


@pytest.mark.slow
def test_a_signal_or_an_error_on_one_host_ends_all_and_keeps_the_finished_rows(tmp_path):
    first, second = (
        [line.removeprefix("outcome ") for line in lines if line.startswith("outcome")]
        for lines in two_hosts(STOPPED, tmp_path / "sweep")
    )
    assert first[:2] == second[:2] == ["2 False", "Terminated 143"]
    assert first[2] == "RuntimeError Process 1 failed with LookupError: mine"
    assert second[2] == "LookupError mine"
    for turn in range(3):
        assert sorted(pd.read_parquet(tmp_path / f"sweep-{turn}")["run"]) == [0, 1]
