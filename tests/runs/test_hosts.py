from unittest import mock

import pytest

from numpyro_partitions._src.runs.hosts import Peers, join_hosts, slurm_devices
from tests.in_process import run_script

TWO_NODES = {"SLURM_STEP_NUM_NODES": "2", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}


@pytest.mark.parametrize(
    ("tasks", "local", "more", "wanted"),
    [
        (2, 0, {}, [0, 1, 2, 3]),
        (4, 1, {}, [2, 3]),
        (8, 3, {}, [3]),
        (8, 3, {"CUDA_VISIBLE_DEVICES": "7"}, [0]),
        (4, 1, {"CUDA_VISIBLE_DEVICES": "6,7", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        (2, 0, {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        (2, 0, {"CUDA_VISIBLE_DEVICES": ""}, None),
    ],
)
def test_the_tasks_of_a_node_share_all_its_gpus(tasks, local, more, wanted):
    variables = TWO_NODES | {"SLURM_NTASKS": str(tasks), "SLURM_LOCALID": str(local)} | more
    assert slurm_devices(variables) == wanted


def test_the_script_can_be_told_its_place():
    flags = "--coordinator", "127.0.0.1:9", "--processes", 3, "--rank", 2
    with (
        mock.patch("jax.distributed.initialize", side_effect=ValueError("stop")) as initialize,
        mock.patch("numpyro.set_host_device_count"),
        pytest.raises(SystemExit, match="stop"),
    ):
        run_script("entity_resolution.py", *flags)
    initialize.assert_called_once_with("127.0.0.1:9", 3, 2, cluster_detection_method="deactivate")


@pytest.mark.parametrize(
    ("peers", "message"),
    [
        (Peers("127.0.0.1:9"), "all or none"),
        (Peers("127.0.0.1:9", 2, 2), "a rank below"),
        (Peers(), "Start them with `srun`"),
    ],
)
def test_an_incomplete_description_is_refused(peers, message):
    unknown = mock.patch("jax.distributed.initialize", side_effect=ValueError("no address"))
    with unknown, pytest.raises(ValueError, match=message):
        join_hosts(peers)
