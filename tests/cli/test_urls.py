"""Every command, with its files in a store."""

import io
from pathlib import Path

import onnx
import pytest
import torch

from lightning_admm import load_packed
from tests.cli.lines import FIT, SHORT
from tests.toys import assert_same_state


def test_a_run_lives_in_a_store_from_its_config_to_its_exports(store, cli):
    store.pipe_file("c/base.yaml", b"extends: digits-binary\ntrainer: {default_root_dir: 'memory://b/runs'}")
    store.pipe_file("c/more/own.yaml", b"extends: ../base.yaml\ntrainer: trainer.yaml")
    store.pipe_file("c/more/trainer.yaml", b"log_every_n_steps: 3")
    out = cli(f"fit --config memory://c/more/own.yaml {SHORT}").out
    run = "memory://b/runs/own-1"
    assert f"Packed file: {run}/model.safetensors" in out
    assert "Dense weights" in out
    names = {Path(name).name for name in store.ls(run, detail=False)}
    assert names == {"checkpoints", "config.yaml", "hparams.yaml", "metrics.csv", "model.safetensors"}
    assert b"log_every_n_steps: 3" in store.cat_file(f"{run}/config.yaml")
    (checkpoint,) = (f"memory:/{name}" for name in store.ls(f"{run}/checkpoints", detail=False))

    assert "binary" in cli(f"inspect {run}/model.safetensors").out
    cli(f"export {checkpoint} --output memory://b/again[1]")
    assert_same_state(load_packed("memory://b/again[1]"), load_packed(f"{run}/model.safetensors"))
    assert "exists" in cli(f"export {checkpoint} --output memory://b/again[1]", status=1).err
    assert "itself" in cli(f"export {checkpoint} --force --output {checkpoint}", status=1).err
    cli(f"export {checkpoint} --format onnx")
    onnx.checker.check_model(store.cat_file(checkpoint.replace(".ckpt", ".onnx")))

    cli(f"predict --config {run}/config.yaml --packed {run}/model.safetensors")
    cli(f"predict --config {run}/config.yaml --ckpt_path {Path(checkpoint)}")
    first, second = (store.cat_file(f"b/runs/config-predict-{n}/predictions.pt") for n in (1, 2))
    assert torch.equal(torch.load(io.BytesIO(first)), torch.load(io.BytesIO(second)))
    cli(f"compress --config {run}/config.yaml --ckpt_path {checkpoint} --batches 1")
    assert load_packed("memory://b/runs/config-compress-1/model.safetensors")
    assert not list(Path().iterdir())


def test_a_local_run_takes_urls_in_its_settings(store, cli, tmp_path):
    store.pipe_file(
        "export.yaml", b"callbacks+: [{class_path: PackedExport, init_args: {path: 'memory://net'}}]"
    )
    line = f"{FIT} --trainer memory://export.yaml --trainer.default_root_dir file://{tmp_path}/here"
    assert "Packed file: memory://net" in cli(line).out
    assert Path("here/digits-binary-1/metrics.csv").is_file()
    assert "never overwrites" in cli(line, status=1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --config memory://b/none.yaml", "does not exist"),
        ("fit --config nowhere://b/c.yaml", "not known: nowhere"),
        (f"{FIT} --trainer.default_root_dir absent://b", "Install absentfs"),
        (f"{FIT} --trainer.default_root_dir buckets://typo/runs", "bucket does not exist"),
        (f"{FIT} --ckpt_path memory://b/none.ckpt", "does not exist"),
        (f"{FIT} --trainer.default_root_dir memory://b/runs --pretraining.epochs 9", "leaves none"),
        ("export absent://b/last.ckpt", "Install absentfs"),
    ],
    ids=["config", "protocol", "root", "bucket", "checkpoint", "settings", "export"],
)
def test_a_mistake_is_explained_and_leaves_nothing(store, cli, line, message):
    assert message in cli(line, status=1).err
    assert not store.store
    assert not store.exists("typo")


def test_a_run_folder_is_no_pattern(store, cli):
    cli(f"{FIT} --trainer.default_root_dir memory://b/lr[1]")
    assert len(store.ls("b/lr[1]/digits-binary-1/checkpoints")) == 1
