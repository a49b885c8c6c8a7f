"""The flags that spread a sweep over cores and hosts."""

import contextlib
import os
import re
import signal
from typing import Any

import jax
from absl import flags

from irsjax.commands import runtime
from irsjax.commands.options import INTEGER, SWITCH, Option, given
from irsjax.numerics.checks import check_count, show

_MAX_DEVICES = 1024
_MAX_PROCESSES = 2**16
_EXPLICIT = ("coordinator", "num_processes", "process_id")
_SLURM_VARIABLES = (
    "SLURM_JOB_ID",
    "SLURM_STEP_NODELIST",
    "SLURM_NTASKS",
    "SLURM_PROCID",
    "SLURM_LOCALID",
)
FLAGS = {
    "devices": Option(
        "The devices that each process uses. Default: every GPU, or else one CPU device for each "
        "usable core; fewer for a short sweep.",
        INTEGER,
    ),
    "slurm": Option("Share the sweep among the tasks of one srun. Default: off.", SWITCH),
    "coordinator": Option(
        "HOST:PORT of process 0, to share the sweep among processes that you start yourself."
    ),
    "num_processes": Option("With --coordinator: how many there are.", INTEGER),
    "process_id": Option("With --coordinator: which this is, counted from 0.", INTEGER),
    "coordinator_bind_address": Option(
        "HOST:PORT on which process 0 listens. Default: that of --coordinator, or without it "
        "every interface."
    ),
}


def is_shared(flag_values: flags.FlagValues) -> bool:
    """Whether the flags ask for several processes."""
    return flag_values.slurm or flag_values.coordinator is not None


def start_cluster(flag_values: flags.FlagValues) -> None:
    """Make the CPU devices and join the other processes, before JAX's back end starts."""
    count = flag_values.devices
    if count is not None:
        check_count("--devices", count, 1, _MAX_DEVICES)
    options = _distributed_options(flag_values)
    preset = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if count is not None or not (preset or jax.config.values["jax_num_cpu_devices"] > 0):
        # JAX refuses if its back end already runs, as in a notebook. Its devices then stand.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count or _usable_cores())
    if options is not None:
        # That service would swallow the SIGTERM of scancel, of a time limit and of kill.
        jax.config.update("jax_enable_preemption_service", False)
        try:
            # Python's own handler cannot run while JAX waits for the others.
            with runtime.on_ctrl_c(signal.SIG_DFL):
                jax.distributed.initialize(**options)
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[0]
            raise ValueError(f"cannot join the other processes: {cause}") from error


def _usable_cores() -> int:
    """The cores that this process may run on, within a container's CPU quota."""
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    cores = len(own) if own else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores, -(-quota // period))
    return cores


def _owns_visible_gpus() -> bool:
    """Whether this SLURM task is alone on its node, or was given GPUs of its own."""
    env = os.environ
    if env.get("SLURM_GPUS_PER_TASK"):
        return True
    tasks = env["SLURM_NTASKS"]
    nodes = env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES") or tasks
    return env["SLURM_LOCALID"] == "0" and int(tasks) <= int(nodes)


def _distributed_options(flag_values: flags.FlagValues) -> dict[str, Any] | None:
    explicit = list(given(flag_values, _EXPLICIT))
    bind = flag_values.coordinator_bind_address
    for name, address in given(flag_values, ("coordinator", "coordinator_bind_address")).items():
        match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})", address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise ValueError(f"--{name} must be HOST:PORT, such as node1:7777, got {show(address)}")
    if flag_values.slurm:
        if set(explicit) - {"coordinator"}:
            raise ValueError(f"--{explicit[-1]} cannot go with --slurm, which takes it from srun")
        if missing := [name for name in _SLURM_VARIABLES if name not in os.environ]:
            raise ValueError(f"--slurm needs {missing[0]}; start the command with srun")
        options: dict[str, Any] = {"cluster_detection_method": "slurm"}
        if _owns_visible_gpus() and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
            # None would have JAX pick one GPU. An empty list hides none.
            options["local_device_ids"] = []
    elif not explicit and bind is None:
        return None
    elif len(explicit) < len(_EXPLICIT):
        raise ValueError("give all of --coordinator, --num_processes and --process_id, or --slurm")
    else:
        count = check_count("--num_processes", flag_values.num_processes, 1, _MAX_PROCESSES)
        options = {
            "cluster_detection_method": "deactivate",
            "num_processes": count,
            "process_id": check_count("--process_id", flag_values.process_id, 0, count - 1),
        }
    return options | {
        "coordinator_address": flag_values.coordinator,
        "coordinator_bind_address": bind or flag_values.coordinator,
    }
