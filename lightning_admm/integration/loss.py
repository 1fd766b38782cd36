"""Add the penalty's value to the loss that `training_step` returns."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_admm.integration.holder import holder_of


@torch.compiler.disable
def with_penalty(module: LightningModule, output: Any) -> Any:
    """Note the task loss, and add the penalty's value. Its gradient is added once per optimizer step."""
    holder = holder_of(module)
    run, asked, holder.penalties = holder.run, holder.penalties, []
    loss = output.get("loss") if isinstance(output, Mapping) else output
    if run is None or not isinstance(loss, Tensor):
        return output
    included = [penalty for penalty in asked if _depends_on(loss, penalty)]
    run.task_loss = (
        loss.detach() - sum(penalty.detach() for penalty in included) if included else loss.detach()
    )
    if included or run.textbook is None or not module.automatic_optimization:
        return output
    run.penalty = run.textbook.penalty_value()
    loss = loss + run.penalty
    return {**output, "loss": loss} if isinstance(output, Mapping) else loss


def _depends_on(loss: Tensor, term: Tensor) -> bool:
    seen, pending = set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
    return term.grad_fn in seen
