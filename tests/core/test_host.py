"""The host's threads, and the limits that a container or a batch system sets."""

import math
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import ib_jax as ib
from ib_jax._core import limits, threads

KEY = jax.random.key(0)
V1 = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n"


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "cores", "mebibytes"),
    [
        (
            "0::/job/step\n",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": 2**27,
                "job/step/memory.max": "max",
            },
            {},
            3,
            128,
        ),
        # A container sees its own group at the root, whatever the group is called outside.
        (
            V1,
            {
                "cpu/cpu.cfs_quota_us": 50000,
                "cpu/cpu.cfs_period_us": 100000,
                "memory/job/step/memory.limit_in_bytes": 2**26,
            },
            {},
            1,
            64,
        ),
        (
            V1,
            {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
            {"MEM_PER_NODE": 100},
            64,
            100,
        ),
        (
            "",
            {},
            {"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_CPU": 10, "MEM_PER_NODE": 0},
            4,
            80,
        ),
    ],
)
def test_limits(membership, files, slurm, cores, mebibytes, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "MEM_PER_CPU", "MEM_PER_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", str(slurm.get(name, "")))
    assert limits.cores.__wrapped__() == cores
    assert limits.host_bytes.__wrapped__() == mebibytes * 2**20


def test_overlapping_calls_give_blas_its_threads_back():
    def counts():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    if not counts():
        pytest.skip("this BLAS has no thread count")
    first, second = (threads.in_order(np.float32, range(9)) for _ in range(2))
    with threadpoolctl.threadpool_limits(2, "blas"):
        next(first), next(second), list(first)
        assert counts() == {1}
        list(second)
        assert counts() == {2}


def test_a_call_does_not_wait_for_abandoned_ones():
    started, release, ended = (threading.Event() for _ in range(3))

    def block(item):
        if item:
            started.set()
            release.wait(30)
            ended.set()

    abandoned = threads.in_order(block, range(99))
    next(abandoned)
    assert started.wait(30)
    abandoned.close()
    assert list(threads.in_order(math.factorial, range(4))) == [1, 1, 2, 6]
    assert not ended.is_set()
    release.set()


def test_jax_s_settings_reach_every_core():
    def bits(key):
        return jax.random.bits(key, (2,))

    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        ib.replicate(KEY, lambda key: jnp.log(jax.random.uniform(key) - 2), 8)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            loop = [bits(jax.random.fold_in(KEY, i)) for i in range(4)]
            np.testing.assert_array_equal(ib.replicate(KEY, bits, 4), loop)


FORK_THEN_RUN_LONG = """
import multiprocessing, signal, threading, time
import ib_jax as ib, jax, jax.numpy as jnp
signal.signal(signal.SIGINT, signal.default_int_handler)

key = jax.random.key(0)
study = lambda: ib.replicate(key, jax.random.uniform, 64)
study()
child = multiprocessing.get_context("fork").Process(target=study)
child.start()
child.join(15)
print(child.exitcode, flush=True)
child.kill()

steps = jnp.array(1)
long_run = lambda key: jax.lax.fori_loop(
    0, steps, lambda i, x: jnp.sin(x) + 1, jax.random.normal(key, (1000,))
)
ib.replicate(key, long_run, 8)
steps = jnp.array(10**9)
threading.Timer(1, print, ["running"], {"flush": True}).start()
ib.replicate(key, long_run, 8)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")
def test_neither_a_forked_child_nor_ctrl_c_waits_for_threads():
    command = [sys.executable, "-c", FORK_THEN_RUN_LONG]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "0\n"
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == -signal.SIGINT
        finally:
            process.kill()
