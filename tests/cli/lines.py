"""Command lines that the tests share."""

SHORT = (
    "--model.width=16 --pretraining.epochs=1 --trainer.max_epochs=3 --trainer.limit_train_batches=5 "
    "--trainer.enable_progress_bar=false --trainer.accelerator=cpu"
)
FIT = f"fit --config digits-binary {SHORT}"
