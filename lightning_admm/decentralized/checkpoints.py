"""The state of all workers in one checkpoint, which is therefore whole or absent."""

from typing import Any

import torch.distributed as dist
from lightning.pytorch.utilities import move_data_to_device

from lightning_admm.errors import SetupError, warn
from lightning_admm.training import record

KEY = "lightning_admm_decentralized"
VERSION = 1

# Lightning takes these from rank 0, but here they differ from worker to worker.
_OWN_KEYS = ("optimizer_states", "lr_schedulers", "MixedPrecision", record.KEY)


def add_workers(
    checkpoint: dict[str, Any], setup: dict[str, Any], replica: dict[str, Any], random: dict[str, Any]
) -> None:
    """Gather each worker's state into rank 0's checkpoint."""
    lightning = {key: checkpoint[key] for key in _OWN_KEYS if key in checkpoint}
    own = {"replica": replica, "random": random, "lightning": lightning}
    if dist.get_rank():
        dist.gather_object(move_data_to_device(own, "cpu"))
    else:
        workers: list[Any] = [None] * dist.get_world_size()
        dist.gather_object(None, workers)
        checkpoint[KEY] = {"version": VERSION, "setup": setup, "workers": [own, *workers[1:]]}


def take_own(checkpoint: dict[str, Any], setup: dict[str, Any]) -> dict[str, Any] | None:
    """Make the checkpoint this worker's own, and give its state with its neighbours' public copies.

    None means that all workers start from the checkpoint's `state_dict`.
    """
    saved = checkpoint.pop(KEY, None)
    if saved is None:
        return None
    if saved["version"] > VERSION:
        raise SetupError("The checkpoint comes from a newer lightning_admm. Upgrade it to resume.")
    if changed := [name for name, value in setup.items() if saved["setup"][name] != value]:
        name = changed[0]
        change = "another graph" if name == "graph" else f"{name}={saved['setup'][name]}, not {setup[name]}"
        warn(
            f"The checkpoint was trained with {change}. All workers go on from its average, with zero "
            "duals and worker 0's optimizer state. To resume exactly, use its own setup."
        )
        return None
    workers, rank = saved["workers"], dist.get_rank()
    checkpoint.update(workers[rank]["lightning"])
    neighbours = [workers[neighbour]["replica"]["public"] for neighbour in setup["graph"][rank]]
    return workers[rank] | {"neighbours": neighbours}
