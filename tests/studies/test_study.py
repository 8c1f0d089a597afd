import contextlib
import ipaddress
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy import stats

import ib_jax as ib
from tests.learners.test_learners import Recorder

KEY = jax.random.key(0)
LEARNERS = {"pamm": ib.learners.PammUcb, "mine": lambda campaign, _: Recorder(campaign.horizon)}


def run(checkpoint=None, **options):
    arguments = {"num_episodes": 600, "seeds": 3, "checkpoint": checkpoint} | options
    return ib.study(KEY, {"tiny": ib.example_model("tiny")}, LEARNERS, **arguments)


@pytest.fixture(scope="module")
def unbroken():
    return run()


def test_a_row_is_a_run_of_learn(unbroken):
    model = ib.example_model("tiny")
    alone = ib.learn(
        jax.random.fold_in(KEY, 2), model, ib.learners.PammUcb(model.campaign, 600), 600
    )
    rows = [row for row in unbroken.table() if (row["learner"], row["seed"]) == ("pamm", 2)]
    np.testing.assert_allclose([row["regret"] for row in rows], alone.regret, rtol=1e-4)
    finals = [unbroken.regret["tiny", "pamm", seed][-1] for seed in range(3)]
    summary = unbroken.summary()[0]
    assert (summary["regret_low"], summary["regret_high"]) == pytest.approx(
        stats.ttest_1samp(finals, 0).confidence_interval()
    )
    assert unbroken.versions[0]["jax"] == jax.__version__


def test_vmapped_and_sharded_seeds_give_the_same_runs(unbroken):
    result = run(vmap_size=2, mesh=jax.make_mesh((2,), ("a",)))
    for name, curve in unbroken.regret.items():
        np.testing.assert_allclose(result.regret[name], curve, rtol=1e-3)


@pytest.mark.parametrize("stop", [1, 4])
def test_an_interrupted_study_resumes(unbroken, tmp_path, stop):
    def interrupt(done, total):
        if done == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "study.json", progress=interrupt)
    assert len(ib.load_study(tmp_path / "study.json").regret) == stop
    seen = []
    assert (
        run(tmp_path / "study.json", progress=lambda done, _: seen.append(done)).table()
        == unbroken.table()
    )
    assert seen[0] == stop


def test_a_checkpoint_serves_more_or_other_seeds(unbroken, tmp_path):
    path, seen = tmp_path / "study.json", []
    run(path, seeds=[2])
    assert {row["seed"] for row in run(path, seeds=1).table()} == {0}
    more = run(path, seeds=3, progress=lambda *counts: seen.append(counts))
    assert seen == [(4, 6), (5, 6), (6, 6)]
    assert more.table() == unbroken.table()


def test_a_damaged_or_foreign_checkpoint_is_refused_and_untouched(tmp_path):
    path = tmp_path / "study.json"
    run(path, seeds=1)
    good = path.read_bytes()
    for content, options, message in [
        (good, {"num_episodes": 601}, r"other settings \(num_episodes"),
        (good[:-40], {}, "damaged"),
        (good.replace(b'"pamm", 0, [0.', b'"pamm", 0, [1.'), {}, "checksum"),
        (good.replace(b'"format": 1', b'"format": 2'), {}, "newer"),
        (b"", {}, "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"study\.json.*{message}"):
            run(path, seeds=1, **options)
        assert path.read_bytes() == content
    path.write_bytes(good)
    with pytest.raises(ValueError, match=r"other settings \(models"):
        ib.study(
            KEY,
            {
                "tiny": ib.example_model("tiny").replace(
                    max_bid=1.0, organic_rate=0.1, observed_until=9
                )
            },
            LEARNERS,
            600,
            1,
            checkpoint=path,
        )


COMMAND = "import sys; from ib_jax.cli.main import main; sys.exit(main())"
KERNELS = """
import hashlib, json, sys, jax, numpy, ib_jax as ib
digest = lambda array: hashlib.sha256(numpy.asarray(array).tobytes()).hexdigest()
if len(sys.argv) > 1:
    address, count, index = sys.argv[2::2]
    jax.distributed.initialize(address, int(count), int(index),
        coordinator_bind_address=address, cluster_detection_method="deactivate")
model, mesh = ib.example_model("tiny"), jax.make_mesh((jax.device_count(),), ("a",))
request = jax.random.key(0), model, ib.policies.flat(model, 0.5), 5000, mesh
episodes, total = ib.simulate(*request), ib.stream(*request)
print(json.dumps({
    "devices": jax.device_count(),
    "exact": [digest(episodes.won), digest(episodes.events()[1]),
        total.wins.tolist(), total.conversions],
    "close": [total.utility, *ib.pamm(episodes).beta.tolist()[1],
        *jax.grad(ib.log_likelihood, 1)(episodes, model.beta / 2, model.delay).tolist()[1],
        *ib.replicate(request[0], jax.random.uniform, 5, mesh).tolist()],
}))
"""


@pytest.fixture(scope="module")
def on_loopback():
    """A prefix for commands. Gloo listens on the address of the host's name, and has no setting."""
    rename = [
        "unshare",
        "--map-root-user",
        "--uts",
        "sh",
        "-c",
        'hostname localhost && exec "$@"',
        "-",
    ]
    if shutil.which("unshare") and subprocess.run([*rename, "true"]).returncode == 0:
        return rename
    with contextlib.suppress(OSError):
        found = socket.getaddrinfo(socket.gethostname(), None)
        if all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found):
            return []
    pytest.skip("this host's name is not on loopback, and there is no namespace to rename it in")


@pytest.fixture
def start(tmp_path, on_loopback):
    """Starts a program in `count` processes on loopback, and ends them with the test."""
    started = []
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}

    def launch(program, count, *arguments):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for index in range(count):
            joining = [
                "--coordinator",
                address,
                "--num-processes",
                str(count),
                "--process-id",
                str(index),
            ]
            command = [sys.executable, "-c", program, *arguments, *(joining if count > 1 else [])]
            started.append(
                subprocess.Popen(
                    [*on_loopback, *command],
                    cwd=tmp_path,
                    env=environment,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    text=True,
                )
            )
        return started[-count:]

    yield launch
    for process in started:
        process.kill()
        with process:
            pass


def study_command(seeds):
    return f"study tiny --learner pamm-ucb --episodes 3000 --seeds {seeds} --json".split()


def output(process, alone=True):
    out, error = process.communicate(timeout=90)
    assert process.returncode == 0, error
    return json.loads(out if alone else out.splitlines()[-1])


@pytest.mark.slow
def test_two_processes_give_the_one_process_episodes(start):
    one = output(start(KERNELS, 1)[0])
    for process in start(KERNELS, 2):
        two = output(process, alone=False)
        assert (one["devices"], two["devices"]) == (1, 2)
        assert two["exact"] == one["exact"]
        assert two["close"] == pytest.approx(one["close"], rel=1e-5)


@pytest.mark.slow
def test_two_processes_print_the_result_alone(start):
    study = study_command(seeds=3)
    first, second = map(output, start(COMMAND, 2, *study))
    assert first == second
    assert len(first["runs"]) == 3


@pytest.mark.slow
def test_a_study_that_loses_a_worker_resumes_alone_to_the_same_result(start, tmp_path):
    study = study_command(seeds=150)
    whole = output(start(COMMAND, 1, *study)[0])
    workers, checkpoint = start(COMMAND, 2, *study, "--checkpoint", "c.json"), tmp_path / "c.json"
    deadline = time.monotonic() + 90
    while not checkpoint.exists() and workers[0].poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    for worker in reversed(workers):
        worker.send_signal(signal.SIGKILL)
        worker.wait()
    assert 2 <= len(ib.load_study(checkpoint).regret) < 150
    resumed = output(start(COMMAND, 1, *study, "--checkpoint", "c.json")[0])
    for row, expected in zip(resumed["runs"], whole["runs"], strict=True):
        close = {name: pytest.approx(expected[name], rel=1e-5) for name in ("regret", "share")}
        assert row == expected | close
