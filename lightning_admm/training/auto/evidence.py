"""Whether the optimizer's steps stop short, as far as the next batch's gradient can tell."""

import math

import torch
from torch import Tensor

_TOO_SHORT = 0.7  # the chance that the loss still falls at the end of a step that is too short
_PROOF = math.log(20)
_GROWTH = 0.5


def add_evidence_(evidence: Tensor, descents: Tensor) -> None:
    """Page's sequential test, on the signs of how fast the loss still falls at the end of a step.

    The evidence is the log-likelihood ratio of steps that are too short, against signs that are mere chance.
    """
    yes, no = math.log(_TOO_SHORT / 0.5), math.log((1 - _TOO_SHORT) / 0.5)
    evidence.add_(torch.where(descents > 0, yes, no)).clamp_min_(0)


def earned_gain_(evidence: Tensor, longest: Tensor) -> Tensor:
    """1 until the odds are 20 to 1, and growing from there. Evidence beyond the longest step is forgotten."""
    evidence.clamp_(max=longest.clamp_min(1).log_().div_(_GROWTH).add_(_PROOF))
    return (evidence - _PROOF).clamp_min_(0).mul_(_GROWTH).exp_()
