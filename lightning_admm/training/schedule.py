"""How much of a run is done."""

from dataclasses import dataclass

Position = tuple[float, float]
"""A moment of the run, in epochs and in optimizer steps. The run ends when either reaches its limit."""


@dataclass
class Schedule:
    """Progress from `origin`, where the dense phase ended. It never falls, even if the run is made longer."""

    origin: Position = (0.0, 0.0)
    latest: Position = (0.0, 0.0)
    progress: float = 0.0

    def share(self, position: Position, end: Position) -> float:
        """The share of the way from the origin to the end at which this position lies."""
        spans = zip(self.origin, position, end, strict=True)
        return max(
            min((now - first) / (last - first), 1.0) if last > first else 1.0 for first, now, last in spans
        )

    def passes(self, end: Position) -> float:
        """How many epochs the whole way takes, going by those so far."""
        share = self.share(self.latest, end)
        return (self.latest[0] - self.origin[0]) / share if share else 0.0

    def move(self, position: Position, end: Position) -> float:
        """Note an optimizer step, and return the share of the run that it covered."""
        before, now = self.share(self.latest, end), self.share(position, end)
        self.latest, self.progress = position, max(self.progress, now)
        return now - before
