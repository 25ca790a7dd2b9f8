"""Joining the processes of a run on several hosts, through JAX's distributed runtime."""

from collections.abc import Mapping
import os
from typing import NamedTuple

import jax


class Peers(NamedTuple):
    """What a process must be told if it runs under no scheduler that JAX knows."""

    coordinator: str | None = None  # HOST:PORT of the process of rank 0
    num_processes: int | None = None
    rank: int | None = None


def join_hosts(peers: Peers) -> None:
    """Call this before JAX computes anything. It waits until all processes have called it."""
    coordinator, num_processes, rank = peers
    if coordinator is not None and num_processes is not None and rank is not None:
        if not 0 <= rank < num_processes or ":" not in coordinator:
            raise ValueError(
                "Give the coordinator as HOST:PORT, and a rank below the number of processes."
            )
        # With detection on, a scheduler around this process would leave it only one GPU.
        jax.distributed.initialize(
            coordinator, num_processes, rank, cluster_detection_method="deactivate"
        )
        return
    if peers != Peers():
        raise ValueError("Give the coordinator, the number of processes and the rank: all or none.")
    try:
        jax.distributed.initialize(local_device_ids=slurm_devices(os.environ))
    except ValueError as error:
        raise ValueError(
            f"JAX found no scheduler that describes the other processes ({error}). Start them with "
            "`srun`, or give each the coordinator, the number of processes and its rank."
        ) from None


def slurm_devices(variables: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it sees, or None to leave the choice to JAX.

    JAX gives each task the one GPU whose number is the task's own on its node. That leaves GPUs
    idle if there are fewer tasks, and names one that is not there if Slurm binds a GPU to each.
    """
    visible = variables.get("CUDA_VISIBLE_DEVICES") or variables.get("ROCR_VISIBLE_DEVICES")
    if "SLURM_LOCALID" not in variables or not visible or variables.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    num_visible = len(visible.split(","))
    num_nodes = int(variables.get("SLURM_STEP_NUM_NODES", 1))
    tasks_on_node = -(-int(variables.get("SLURM_NTASKS", 1)) // num_nodes)
    if "SLURM_GPUS_PER_TASK" in variables or num_visible < tasks_on_node:
        return list(range(num_visible))
    share = num_visible // tasks_on_node
    first = int(variables["SLURM_LOCALID"]) * share
    return list(range(first, first + share))
