"""Prune a small BERT to 2:4 under Hugging Face's Trainer. Needs `transformers` and `accelerate`.

The model is random and its task made up, so that nothing is downloaded. A pretrained one works the same.
"""

from pathlib import Path
from typing import Any

import torch
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from lightning_admm import Compression, NofM, save_packed

EPOCHS, BATCH, ACCUMULATION = 4, 32, 2


class CompressingTrainer(Trainer):
    """Scores and saves the weights that would ship, rather than those in training."""

    compression: Compression

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        with self.compression.feasible():
            return super().evaluate(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        with self.compression.feasible():
            super().save_model(output_dir, *args, **kwargs)
            torch.save(
                self.compression.state_dict(), Path(output_dir or self.args.output_dir, "compression.pt")
            )


torch.manual_seed(0)
texts = [{"input_ids": ids, "labels": int(ids.sum() > 60)} for ids in torch.randint(16, (1280, 8))]
train, held_out = texts[:1024], texts[1024:]
sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
model = BertForSequenceClassification(BertConfig(vocab_size=16, max_position_embeddings=8, **sizes))

arguments = TrainingArguments(
    "bert-2-of-4",
    num_train_epochs=EPOCHS,
    per_device_train_batch_size=BATCH,
    gradient_accumulation_steps=ACCUMULATION,
    learning_rate=3e-3,
    eval_strategy="epoch",
    save_strategy="epoch",
    report_to="none",
)
trainer = CompressingTrainer(model, arguments, train_dataset=train, eval_dataset=held_out)
steps = EPOCHS * -(-len(trainer.get_train_dataloader()) // ACCUMULATION)
trainer.compression = Compression(
    model, trainer.create_optimizer(), {"bert.encoder.*": NofM(2, 4)}, steps=steps, epochs=EPOCHS
)
# To resume, load compression.pt into trainer.compression, and pass resume_from_checkpoint.
trainer.train()
trainer.compression.finish()

print(f"Held-out loss: {trainer.evaluate()['eval_loss']:.3f}")
print(f"{save_packed(model, 'bert.safetensors').file_bytes:,} bytes")
