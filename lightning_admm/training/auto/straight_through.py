"""Quantization-aware training with the straight-through estimator. This stage is no ADMM.

A grid's scales are learned from the loss, by Adam on their logarithms. Scales that are only fitted to
the latent weights grow as those drift outwards, whatever the loss wants.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from lightning_admm.constraints import Quantizer
from lightning_admm.constraints.base import EvenGrid
from lightning_admm.constraints.quantized import Parameters
from lightning_admm.constraints.tensors import indicator
from lightning_admm.core.targets import Group, Target
from lightning_admm.training.auto.flat import Flat
from lightning_admm.training.auto.preconditioning import Steps, cosine, due, rate_at
from lightning_admm.training.auto.stages import Stage
from lightning_admm.training.method import Answers, Clock, Phase
from lightning_admm.training.residuals import Residuals, measure, measure_flat

_LARGEST_PULL = 0.5
_MOMENTUM = 0.1
_MEMORY = 0.01
_CHANCE = 0.1
_MARGIN = 0.9
_BISECTIONS = 12


def fading_pull(rate: float, clock: Clock) -> float:
    """The share of the way that one step covers, for a rate over the stage that fades to its end."""
    return min(rate * clock.pace * cosine(clock.progress), _LARGEST_PULL)


class StraightThrough(Stage):
    """The optimizer's steps, taken at feasible weights y, add up in a latent copy that y follows.

    Args:
        group: The weights.
        steps: Their steps.
        pull: How far the latent weights are drawn towards y, as a rate over the stage that fades.
    """

    phase = Phase.STRAIGHT_THROUGH
    weight_state: tuple[str, ...] = ("latent",)

    def __init__(self, group: Group, steps: Sequence[Steps], pull: float = 1.0) -> None:
        super().__init__(group, steps)
        self.pull, (self._latents, self.latent) = pull, self.new_state()
        torch._foreach_copy_(self.latent, group.weights())

    def begin(self) -> None:
        for target, y in zip(self.targets, self.answer(), strict=True):
            target.x.copy_(target.stored(y))

    def iterates(self) -> list[Tensor]:
        return self.latent

    def answer(self) -> Answers:
        return self.group.quantize(self.latent)

    def advance(self, clock: Clock) -> None:
        for steps, latent in zip(self.steps, self._latents, strict=True):
            torch._foreach_add_(steps.bundle.weights(), steps.back.parts)
            add_step_(latent, steps)
        sums = []
        for target, latent_x, y in zip(
            self.targets, self.latent, self.group.project(self.latent), strict=True
        ):
            latent_x.lerp_(y.to(latent_x.dtype), fading_pull(self.pull, clock))
            sums += [measure(self.group.constraint, target, latent_x, y, target.x)] if clock.logged else []
            target.x.copy_(y)
        self.residuals = Residuals.read(sums, rho=0.0) if sums else Residuals()

    def _kept(self, index: int) -> Tensor | None:
        return ~self.targets[index].whole(self.pruned[index]) if self.pruned else None


def near_dense(grid: Quantizer, y: Tensor, parameters: Parameters, dense: Tensor) -> Tensor:
    """Latent weights that round to y, and start as near to the dense weights as a margin allows.

    From y itself, small steps would never reach another code. Bisection finds the nearer edge of each cell.
    """
    codes, way = grid.encode(y, parameters), (dense - y) / _MARGIN

    def is_inside(share: Tensor) -> Tensor:
        ends = (grid.encode(y + sign * share * way, parameters) for sign in (1, -1))
        return (next(ends) == codes) & (next(ends) == codes)

    share = is_inside(torch.ones_like(y)).to(y.dtype)
    for power in range(1, _BISECTIONS + 1):
        further = (share + 0.5**power).clamp_max_(1)
        share = further.where(is_inside(further), share)
    moved = y + _MARGIN * share * way
    return moved.where(grid.encode(moved, parameters) == codes, y)


def add_step_(latent: Flat, steps: Steps, free: Tensor | None = None) -> None:
    """Add the optimizer's preconditioned step to the latent weights."""
    for own, back, gain in zip(latent.blocks, steps.back.blocks, steps.whiten(free), strict=True):
        own.addcmul_(back, gain, value=-1)


class Scales:
    """The scales of one bundle, end to end, with the work on the runs of weights that share one.

    Attributes:
        values: The scales of y.
        guesses: The scales at which the latent weights are rounded. They catch up at each drift.
        moments: The running means of the slope, of its square, and of 1, which corrects for their start at 0.
        slopes: For each scale s, ∂f/∂log s and a square for it, summed since the last step.
    """

    def __init__(self, grid: EvenGrid, scale: int | str | None, steps: Steps) -> None:
        self.grid, bundle = grid, steps.bundle
        self._is_shared = scale in ("tensor", None)
        self._run = scale if isinstance(scale, int) else 0
        self._shapes = [
            (count, 1, 1, 1) if self._is_shared else (count, outputs, -(-inputs // (self._run or inputs)), 1)
            for count, outputs, inputs in bundle.shapes
        ]
        self.sizes = [math.prod(shape[1:]) for shape in self._shapes for _ in range(shape[0])]
        self.owners = (
            torch.arange(len(self.sizes)).repeat_interleave(torch.tensor(self.sizes)).to(bundle.device)
        )
        self.values, self.guesses = bundle.zeros(2, sum(self.sizes))
        self.moments, self.slopes = bundle.zeros(3, sum(self.sizes)), bundle.zeros(2, sum(self.sizes))
        self._shipped: Tensor | None = None

    def columns(self, vector: Tensor) -> Sequence[Tensor]:
        """A view for each target, as `Grid.scales` gives them."""
        return vector[:, None].split(self.sizes)

    def shipped(self, dtype: torch.dtype) -> Tensor:
        """The values, as weights of this dtype may have them. They are kept until the next `learn`."""
        if self._shipped is None:
            self._shipped = self.grid.representable(self.values, dtype).to(self.values.dtype)
        return self._shipped

    def _pairs(self, flat: Flat, *, write: bool = False) -> Iterator[tuple[Tensor, slice, tuple[int, ...]]]:
        """Each stack as `[targets, outputs, runs, entries]`, with its scales' place and shape."""
        first = 0
        for matrices, shape in zip(
            flat.matrices(multiple=self._run or 1, write=write), self._shapes, strict=True
        ):
            yield (
                matrices.unflatten(2, (shape[2], -1)),
                slice(first, first := first + math.prod(shape)),
                shape,
            )

    def multiply_(self, flat: Flat, factors: Tensor) -> None:
        """Multiply each run by its factor."""
        for runs, place, shape in self._pairs(flat, write=True):
            runs.mul_(factors[place].view(shape))

    def round_(self, units: Flat) -> None:
        """Round to codes whose range depends on their run."""
        for runs, _, shape in self._pairs(units, write=True):
            runs.copy_(self.grid.round_units_(runs.reshape(math.prod(shape), -1)).view(runs.shape))

    def reduce(self, flat: Flat, *reductions: object) -> Tensor:
        """A row for each of `torch.sum` and `torch.linalg.vector_norm`, over each run."""
        result, axes = (
            self.values.new_empty(len(reductions), len(self.values)),
            (1, 3) if self._is_shared else 3,
        )
        for runs, place, shape in self._pairs(flat):
            for row, reduction in zip(result, reductions, strict=True):
                reduction(runs, dim=axes, keepdim=True, out=row[place].view(shape))  # type: ignore[operator]
        return result

    def observe(self, terms: Flat, gradient_scale: float | Tensor) -> None:
        """Add the sums of the terms y ∂f/∂y to the slopes.

        The square includes a share of what unrelated signs would give. Under a normalization layer the slope
        is mere rounding error, which thus moves nothing.
        """
        slope, chance = seen = self.reduce(terms, torch.sum, torch.linalg.vector_norm).div_(gradient_scale)
        chance.square_().mul_(_CHANCE).addcmul_(slope, slope)
        self.slopes.add_(seen.nan_to_num_(0.0, 0.0, 0.0))

    def learn(self, rates: Tensor | None) -> None:
        """One step of Adam on the logarithms, at a rate for each target. Without rates, only its moments."""
        (mean, square, weight), self._shipped = self.moments, None
        mean.lerp_(self.slopes[0], _MOMENTUM)
        square.lerp_(self.slopes[1], _MEMORY)
        weight.mul_(1 - _MEMORY).add_(_MEMORY)
        self.slopes.zero_()
        if rates is not None:
            step = (weight / square).sqrt_().mul_(mean).nan_to_num_(0.0, 0.0, 0.0)
            self.values.div_(step.mul_(rates[self.owners]).exp_())

    def drift(self, fitted: Tensor, moved: Tensor, share: float) -> None:
        """Go this share of the way to the fitted scales, unless the mean slope says that raises the loss."""
        way = fitted - self.values
        way.masked_fill_(way.sign() * self.moments[0] > 0, 0)
        self.guesses.copy_(self.values.addcmul_(way, moved[self.owners].to(way.dtype), value=share))


class GridStraightThrough(StraightThrough):
    """On an even grid, the scales start from the projection's and are then learned.

    Under `Joint`, the weights that are zero at the start stay zero, and the others may become so.

    Args:
        group: The weights.
        steps: Their steps.
        pull: As for `StraightThrough`.
        rate: Adam's learning rate for the scales' logarithms, times the root of the stage's steps.
        drift: How far the scales are drawn to those that fit the latent weights, as a rate like `pull`.
            It acts only downhill, and lets them grow from a random start or from zero.
        interval: The steps between two drifts.
    """

    weight_state = ("latent", "pruned")
    tensor_state = ("scales", "guesses", "moments")

    def __init__(
        self,
        group: Group,
        steps: Sequence[Steps],
        pull: float = 1.0,
        rate: float = 0.4,
        drift: float = 4.0,
        interval: int = 8,
    ) -> None:
        super().__init__(group, steps, pull)
        grid = group.constraint.grid_part
        assert grid is not None
        assert grid.even is not None
        self.grid, self._even, self.rate, self.drift, self.interval = grid, grid.even, rate, drift, interval
        self._masks = self.zeros_now() if group.constraint.sparsity_part else [None] * len(steps)
        self._scales = [Scales(self._even, grid.scale, own) for own in steps]
        self.scales = self.by_target(own.columns(own.values) for own in self._scales)
        self.guesses = self.by_target(own.columns(own.guesses) for own in self._scales)
        moments = (zip(*map(own.columns, own.moments), strict=True) for own in self._scales)
        self.moments = list(map(list, self.by_target(moments)))
        first = [grid.fit(t.whole(t.x), self._kept(i))["scales"] for i, t in enumerate(self.targets)]
        torch._foreach_copy_(self.scales + self.guesses, first + first)

    def recall(self, dense: Mapping[Target, Tensor]) -> None:
        for target, latent, scales in zip(self.targets, self.latent, self.scales, strict=True):
            y, far = target.whole(latent), target.whole(dense[target].to(latent))
            latent.copy_(target.part(near_dense(self.grid, y, {"scales": scales}, far)))

    def estimates(self) -> list[Tensor]:
        return [vector for own in self._scales for vector in (own.values, own.guesses)]

    def _learns(self, count: int) -> bool:
        """Whether this step needs the scales' slopes. Scales that only track need them just to drift."""
        return self.grid.scale is not None and bool(self.rate or due(count, self.interval))

    def observe(self, gradient_scale: float | Tensor) -> None:
        for steps, scales in zip(self.steps, self._scales, strict=True):
            if not self._learns(steps.count + 1):
                continue
            terms = steps.scratch().fill_with_gradients()
            torch._foreach_mul_(terms.parts, steps.bundle.weights())
            scales.observe(terms, gradient_scale)

    def advance(self, clock: Clock) -> None:
        sums = []
        for steps, latent, scales, pruned in zip(
            self.steps, self._latents, self._scales, self._masks, strict=True
        ):
            xs, y, free = (
                steps.bundle.weights(),
                steps.back,
                indicator(~pruned.data, latent.data) if pruned else None,
            )
            if clock.logged:
                previous = Flat(steps.bundle).fill(xs)
                old_codes = self._round(latent, scales, free, Flat(steps.bundle)).data
                previous.data.add_(steps.back.data)
            if free is not None:
                steps.mask_(free)
            add_step_(latent, steps, free)
            if self._learns(steps.count):
                self._update_scales(steps, latent, scales, free, clock)
            codes = self._round(latent, scales, free, y)
            changed = codes.data != old_codes if clock.logged else None
            scales.multiply_(y, scales.shipped(xs[0].dtype))
            latent.data.lerp_(y.data, fading_pull(self.pull, clock))
            torch._foreach_copy_(xs, y.parts)
            if changed is not None:
                vectors = latent.data - y.data, previous.data.sub_(y.data), latent.data
                sums.append(measure_flat(steps.bundle.targets, *vectors, changed))
        self.residuals = Residuals.read(sums, rho=0.0) if sums else Residuals()

    def _update_scales(
        self, steps: Steps, latent: Flat, scales: Scales, free: Tensor | None, clock: Clock
    ) -> None:
        rate = self.rate * rate_at(clock)
        scales.learn(steps.stride.clamp_max(rate).mul_(steps.moved) if rate else None)
        if count := due(steps.count, self.interval):
            clock.replicas.agree_([scales.values, scales.guesses])
            if self.rate:  # the latent weights grow along with what the scales have learned
                scales.multiply_(latent, (scales.values / scales.guesses).nan_to_num_(1.0, 1.0))
                scales.guesses.copy_(scales.values)
            codes = self._round(latent, scales, free, steps.back)
            [energy] = scales.reduce(codes, torch.linalg.vector_norm).square_()
            codes.data.mul_(latent.data)
            fitted = (scales.reduce(codes, torch.sum)[0] / energy).nan_to_num_(0.0).clamp_min_(0)
            scales.drift(fitted, steps.moved, 1 - (1 - fading_pull(self.drift, clock)) ** count)

    def _round(self, latent: Flat, scales: Scales, free: Tensor | None, out: Flat) -> Flat:
        """The codes of the latent weights. A kept weight that is nearer to zero than to the grid is zero."""
        units = out.data.copy_(latent.data)
        if free is not None or not self._even.is_sign:
            scales.multiply_(out, scales.guesses.clamp_min(torch.finfo(units.dtype).tiny).reciprocal_())
        if self._even.has_zero_points:
            scales.round_(out)
            if free is not None:
                units.mul_(free)
        elif free is None:
            self._even.round_units_(units)
        else:
            codes = self._even.round_units_(units.clone())
            units.abs_().mul_(2).gt_(codes.abs()).mul_(codes).mul_(free)
        return out

    def answer(self) -> Answers:
        flats = zip(self.steps, self._latents, self._scales, self._masks, strict=True)
        codes = self.by_target(
            self._round(latent, scales, ~pruned.data if pruned else None, steps.scratch()).parts
            for steps, latent, scales, pruned in flats
        )
        for target, own, scales in zip(self.targets, codes, self.scales, strict=True):
            dtype = target.parameter.dtype
            shipped = {"scales": self._even.representable(scales, dtype).clone()}
            yield self.grid.with_codes(target.whole(own).clone(), shipped, dtype)
