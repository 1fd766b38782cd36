"""What a run needs from a strategy whose ranks hold different weights."""

from collections.abc import Sequence

from torch import Tensor


class Replicas:
    """The ranks' copies of the weights. These are equal, as under DDP, so there is nothing to do.

    Where they `differ`, all ranks must call each method together, except for `hide`.
    """

    differ = False

    def show(self) -> None:
        """Put the ranks' mean into the model and the methods, so that all ranks give one answer."""

    def hide(self) -> None:
        """Undo `show`, bit for bit."""

    def agree_(self, tensors: Sequence[Tensor]) -> None:
        """Give the tensors their mean over the ranks, ahead of a decision that all must share."""

    def restart(self) -> None:
        """Take note that all ranks have jumped to new weights."""
