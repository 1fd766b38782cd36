"""Our methods, and dense training as the reference."""

from benchmarks.pretrained.fine_tuning import FineTuning
from benchmarks.pretrained.task import Job
from lightning_admm import Compression, compress


def one_shot(job: Job, **options: str) -> None:
    compress(job.model, job.calibration, job.constraints, progress=False, **options)


def auto(job: Job, *, lr: float = 1) -> None:
    optimizer = job.task.optimizer(job.model, lr)
    compression = Compression(job.model.train(), optimizer, job.constraints, steps=job.task.steps)
    job.train(optimizer)
    compression.finish()


def dense(job: Job) -> None:
    """On a task without training, the dense model as it is."""
    if isinstance(job.task, FineTuning):
        job.train(job.task.optimizer(job.model))
