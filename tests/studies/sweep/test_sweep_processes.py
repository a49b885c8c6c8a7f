"""Real processes: several devices, a kill, and two hosts in a network namespace of their own."""

import os
import shlex
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import irsjax
from irsjax.commands import cluster_flags, parsing, sweep

# 136 points make two blocks and part of a third.
POINTS = ["--vary=noise_dbm=-110:-90:17", "--vary=delta=0:0.7:8"]
SWEEP = ["sweep", "--irs_shape=3x2", "--bs_shape=2x1", "--schemes=proposed,no_irs"]
SWEEP += ["--iterations=20", "--chunk_size=1", "--nocertify"]
COMMAND = [sys.executable, "-m", "irsjax", *SWEEP]
# A safety net against a hang, far above the time that is needed.
PATIENCE_S = 900
# The new namespace has no interface but loopback, and gloo binds the host name's address.
SET_UP = "ip link set lo up && hostname localhost"


def finish(arguments, folder):
    environment = {name: v for name, v in os.environ.items() if "_proxy" not in name.lower()}
    return subprocess.run(
        arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=PATIENCE_S
    )


def assert_same(first, second):
    np.testing.assert_equal(irsjax.load_sweep(first).to_dict(), irsjax.load_sweep(second).to_dict())


@pytest.fixture
def alone(cli, tmp_path):
    """The sweep on one device of this process, with its checkpoint in `run`."""
    path, folder = tmp_path / "alone.npz", tmp_path / "run"
    code, _, err = cli(
        *SWEEP, *POINTS, "--devices=1", f"--out={path}", f"--checkpoint_dir={folder}"
    )
    assert code == 0, err
    return path


@pytest.fixture(scope="module")
def isolated():
    """The start of a command whose sockets cannot leave a new network namespace."""
    if shutil.which("unshare"):
        for user in ([], ["--map-root-user"]):
            prefix = ["unshare", *user, "--net", "--uts", "--pid", "--kill-child", "sh", "-c"]
            if finish([*prefix, SET_UP], None).returncode == 0:
                return prefix
    pytest.skip("cannot make a network namespace here, so gloo could bind a real interface")


def on_two_hosts(isolated, folder, first, second):
    """Run both commands at once, and return each one's exit code and errors."""
    jobs = [
        f"({shlex.join(command)} >out{n} 2>err{n}; echo $? >code{n}) &"
        for n, command in enumerate([first, second])
    ]
    result = finish([*isolated, f"{SET_UP} || exit 1; {' '.join(jobs)} wait"], folder)
    assert result.returncode == 0, result.stderr
    return [
        (int((folder / f"code{n}").read_text()), (folder / f"err{n}").read_text()) for n in (0, 1)
    ]


def joining(process):
    return ["--coordinator=127.0.0.1:7777", "--num_processes=2", f"--process_id={process}"]


@pytest.mark.slow
def test_three_devices_equal_one(alone, tmp_path):
    result = finish([*COMMAND, *POINTS, "--devices=3", "--out=three.npz"], tmp_path)
    assert result.returncode == 0, result.stderr
    assert_same(tmp_path / "three.npz", alone)


@pytest.mark.slow
def test_a_short_sweep_keeps_each_devices_traces_and_equals_one_without(cli, tmp_path):
    short, kept = ["--vary=noise_dbm=-110:-90:16"], tmp_path / "cache"
    assert cli(*SWEEP, *short, "--devices=1", f"--out={tmp_path / 'one.npz'}")[0] == 0
    command, listings = ["env", f"IRSJAX_CACHE_DIR={kept}", *COMMAND, *short, "--devices=2"], []
    for name in ("first.npz", "again.npz"):
        result = finish([*command, f"--out={name}"], tmp_path)
        assert result.returncode == 0, result.stderr
        assert_same(tmp_path / name, tmp_path / "one.npz")
        listings.append({path: path.stat().st_ino for path in kept.glob("*/traced/*")})
    # The models, both schemes' phases and the scores, on each device.
    assert len(listings[0]) == 8 and listings[0] == listings[1]


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(cli, tmp_path):
    points, folder = ["--vary=noise_dbm=-110:-90:1600", "--devices=1"], tmp_path / "run"
    resumable = [*points, f"--checkpoint_dir={folder}", f"--out={tmp_path / 'resumed.npz'}"]
    assert cli(*SWEEP, *points, f"--out={tmp_path / 'whole.npz'}")[0] == 0
    with subprocess.Popen([*COMMAND, *resumable, "--noprogress"]) as process:
        try:
            deadline = time.monotonic() + PATIENCE_S
            while len(list(folder.glob("chunk-*"))) < 2:
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.002)
        finally:
            process.kill()
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("chunk-*")}
    assert 2 <= len(kept) < 25
    assert not (tmp_path / "resumed.npz").exists()
    code, _, err = cli(*SWEEP, *resumable)
    assert code == 0 and f" {64 * len(kept)}/1600" in err
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert_same(tmp_path / "resumed.npz", tmp_path / "whole.npz")


@pytest.mark.slow
def test_two_unequal_processes_equal_one(alone, isolated, tmp_path):
    common = [*COMMAND, *POINTS]
    first = [*common, *joining(0), "--devices=1", "--out=two.npz", "--checkpoint_dir=shared"]
    second = [*common, *joining(1), "--devices=2", "--out=unused.npz", "--checkpoint_dir=unused"]
    (code, err), (other_code, other_err) = on_two_hosts(isolated, tmp_path, first, second)
    assert (code, other_code) == (0, 0), err + other_err
    assert_same(tmp_path / "two.npz", alone)
    assert "136/136" in err and "/136" not in other_err
    assert not list(tmp_path.glob("unused*"))
    assert [(tmp_path / f"out{n}").read_text() for n in (0, 1)] == ["Wrote two.npz\n", ""]


@pytest.mark.slow
def test_two_slurm_tasks_resume_what_one_process_began(alone, isolated, tmp_path):
    kept, *lost = sorted((tmp_path / "run").glob("chunk-*"))
    for path in lost:
        path.unlink()
    stamp = kept.stat().st_mtime_ns
    job = ["env", "SLURM_JOB_ID=1", "SLURM_STEP_NODELIST=127.0.0.1", "SLURM_NTASKS=2"]
    flags = ["--slurm", "--devices=1", "--out=two.npz", "--checkpoint_dir=run"]
    tasks = [
        [*job, f"SLURM_PROCID={n}", f"SLURM_LOCALID={n}", *COMMAND, *POINTS, *flags] for n in (0, 1)
    ]
    (code, err), (other_code, other_err) = on_two_hosts(isolated, tmp_path, *tasks)
    assert (code, other_code) == (0, 0), err + other_err
    assert " 64/136" in err and kept.stat().st_mtime_ns == stamp
    assert_same(tmp_path / "two.npz", alone)


@pytest.mark.parametrize(
    ("seeds", "message"), [((0, 1), "different sweeps"), ((1, 1), "other settings (seed)")]
)
@pytest.mark.slow
def test_a_refusal_reaches_both_processes(alone, isolated, tmp_path, seeds, message):
    commands = [
        [*COMMAND, *POINTS, *joining(n), f"--seed={seed}", "--out=two.npz", "--checkpoint_dir=run"]
        for n, seed in enumerate(seeds)
    ]
    for code, err in on_two_hosts(isolated, tmp_path, *commands):
        assert code == 2 and message in err


_TERMINATED = """
import os, signal, sys, time
from irsjax.commands import cluster_flags, parsing, sweep
values = parsing.flags_of(sweep)
parsing.parse("sweep", values, sys.argv[1:])
cluster_flags.start_cluster(values)
os.kill(os.getpid(), signal.SIGTERM)
time.sleep(1)
"""


def test_sigterm_ends_a_process_that_has_joined(isolated, tmp_path):
    alone = ["--coordinator=127.0.0.1:7777", "--num_processes=1", "--process_id=0"]
    command = shlex.join([sys.executable, "-c", _TERMINATED, *alone])
    result = finish([*isolated, f"{SET_UP} && {command}; echo $?"], tmp_path)
    assert result.stdout == "143\n", result.stderr


@pytest.mark.parametrize(
    ("changes", "all_gpus"),
    [
        ({}, True),
        ({"SLURM_NTASKS": "8"}, False),
        ({"SLURM_NTASKS": "8", "SLURM_LOCALID": "1", "SLURM_GPUS_PER_TASK": "2"}, True),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3"}, False),
    ],
)
def test_a_slurm_task_alone_on_its_node_sees_every_gpu(monkeypatch, changes, all_gpus):
    job = {"JOB_ID": 1, "STEP_NODELIST": "127.0.0.1", "NTASKS": 4, "STEP_NUM_NODES": 4}
    job = {f"SLURM_{name}": str(v) for name, v in (job | {"PROCID": 1, "LOCALID": 0}).items()}
    monkeypatch.setattr(os, "environ", job | changes)
    options = {}
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", options.update)
    values = parsing.flags_of(sweep)
    parsing.parse("sweep", values, ["--slurm"])
    cluster_flags.start_cluster(values)
    assert options.get("local_device_ids") == ([] if all_gpus else None)
