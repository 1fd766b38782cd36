"""Our methods, and dense training as the reference."""

from benchmarks.pretrained.task import Job
from benchmarks.pretrained.transfer import Transfer
from lightning_admm import ADMM, Compression, compress


def one_shot(job: Job, **options: str) -> None:
    compress(job.model, job.calibration, job.constraints, progress=False, **options)


def auto(job: Job, **options: float) -> None:
    (_by_callback if isinstance(job.task, Transfer) else _by_own_loop)(job, **options)


def _by_callback(job: Job) -> None:
    constraints = {f"network.{name}": constraint for name, constraint in job.constraints.items()}
    job.task.fit(job.model, job.seed, [ADMM(constraints)])


def _by_own_loop(job: Job, *, lr: float = 1) -> None:
    optimizer = job.task.optimizer(job.model, lr)
    compression = Compression(job.model.train(), optimizer, job.constraints, steps=job.task.steps)
    job.train(optimizer)
    compression.finish()


def dense(job: Job) -> None:
    """The model stays as it is. On a task with training, it has come from the dense run."""
