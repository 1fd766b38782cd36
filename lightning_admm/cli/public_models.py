"""A Hugging Face or timm model by its name, and a folder of images or text as its batches."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_admm.cli.config_files import read_text
from lightning_admm.core.patterns import listing
from lightning_admm.errors import SetupError

Batch = dict[str, Tensor]

BATCH_SIZE = 8
FEWEST_SAMPLES = 10
_CHECKED_CHARACTERS = 10_000
_TEXT_SUFFIXES = (".txt", ".md")
_CHARACTERS_PER_TOKEN = 16  # enough text is cut off before the tokenizer sees it


@dataclass(frozen=True)
class PublicModel:
    """A pretrained network.

    Attributes:
        network: In evaluation mode and single precision.
        samples: From a folder, a count and a length in tokens: that many samples, in a fixed random order.
        collate: Makes a batch of some of them.
        predicts_tokens: Whether it is a causal language model.
    """

    network: nn.Module
    samples: Callable[[Path, int, int], list[Any]]
    collate: Callable[[Sequence[Any]], Batch]
    predicts_tokens: bool = False

    def batches(self, folder: Path, count: int, length: int) -> tuple[list[Batch], list[Batch]]:
        """Batches to calibrate on, and others to score on, of a fifth of the samples."""
        if not folder.exists():
            raise SetupError(f"There is no folder {folder}. Name one that holds typical inputs of the model.")
        samples = self.samples(folder, count, length)
        if len(samples) < FEWEST_SAMPLES:
            unit = "lines in .txt and .md files" if self.samples is not _image_paths else "images"
            unit = "passages of --length tokens in .txt and .md files" if self.predicts_tokens else unit
            raise SetupError(
                f"{folder} gives {len(samples)} {unit}, and this model needs at least {FEWEST_SAMPLES}."
            )
        size, cut = 1 if self.predicts_tokens else BATCH_SIZE, len(samples) // 5
        calibration, held_out = (
            [self.collate(part[i : i + size]) for i in range(0, len(part), size)]
            for part in (samples[cut:], samples[:cut])
        )
        return calibration, held_out


def load_public_model(name: str) -> PublicModel:
    """Load a name on the Hugging Face Hub, a name in timm's list, or a folder. No code comes with it."""
    hub, is_folder = _imported("huggingface_hub"), Path(name).is_dir()
    try:
        if not is_folder and "/" not in name and _imported("timm").is_model(name):
            return _from_timm(name)
        config = Path(name, "config.json") if is_folder else Path(hub.hf_hub_download(name, "config.json"))
        if "pretrained_cfg" in json.loads(config.read_bytes()):
            return _from_timm(f"{'local-dir' if is_folder else 'hf-hub'}:{name}")
        return _from_transformers(name)
    except SetupError:
        raise
    except Exception as error:  # the hub's client, its transport and the loaders share no base
        cause = str(error).strip().partition("\n")[0]
        raise SetupError(
            f"The model {name} cannot be loaded: {cause} Give a name such as timm/resnet18.a1_in1k or "
            "distilbert/distilgpt2, or a folder that holds a config.json."
        ) from error


def _imported(package: str) -> Any:
    try:
        return import_module(package)
    except ModuleNotFoundError as error:
        raise SetupError(
            f"deploy needs {package}. Install the deploy extra: pip install 'lightning-admm[deploy]'."
        ) from error


def _from_timm(name: str) -> PublicModel:
    timm = _imported("timm")
    network = timm.create_model(name, pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    return PublicModel(
        network, _image_paths, lambda paths: {"x": torch.stack(list(map(transform, _opened(paths))))}
    )


def _from_transformers(name: str) -> PublicModel:
    transformers = _imported("transformers")
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    kind = getattr(transformers, (config.architectures or ["AutoModel"])[0], transformers.AutoModel)
    takes = getattr(kind, "main_input_name", "input_ids")
    if config.is_encoder_decoder or takes not in ("pixel_values", "input_ids"):
        raise SetupError(
            f"{name} is a {kind.__name__}, and deploy takes models of one image or one text. For others, "
            "call compress and export_onnx with batches of your own."
        )
    network, loaded = kind.from_pretrained(name, dtype=torch.float32, output_loading_info=True)
    if missing := sorted(loaded["missing_keys"]):
        raise SetupError(
            f"{name} has no weights for {listing(missing)}, which would be random. Train them, or name the "
            "right class under architectures in its config.json."
        )
    if takes == "pixel_values":
        processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        return PublicModel(
            network,
            _image_paths,
            lambda paths: {takes: processor(_opened(paths), return_tensors="pt")[takes]},
        )
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    longest = min(getattr(config, "max_position_embeddings", 10**9), tokenizer.model_max_length)

    def text_of(folder: Path) -> str:
        text = _text(folder)
        tokens = tokenizer(text[:_CHECKED_CHARACTERS], add_special_tokens=False, verbose=False).input_ids
        if text.strip() and 2 * tokens.count(tokenizer.unk_token_id) >= len(tokens):
            raise SetupError(
                f"The tokenizer of {name} does not know most of the text in {folder}. See that the model "
                "has its tokenizer's files, and that the text is in its language."
            )
        return text

    def passages(folder: Path, count: int, length: int) -> list[Tensor]:
        length = min(length, longest)
        text = text_of(folder)[: 8 * _CHARACTERS_PER_TOKEN * count * length]
        tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, dtype=torch.long)
        return _some(tokens[: len(tokens) // length * length].view(-1, length).unbind(), count)

    def lines(folder: Path, count: int, length: int) -> list[Any]:
        chosen = _some([line for line in map(str.strip, text_of(folder).split("\n")) if line], count)
        return [tokenizer(line, truncation=True, max_length=min(length, longest)) for line in chosen]

    if network.can_generate():
        return PublicModel(
            network, passages, lambda rows: {takes: torch.stack(list(rows))}, predicts_tokens=True
        )
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return PublicModel(network, lines, lambda rows: dict(tokenizer.pad(list(rows), return_tensors="pt")))


def _some(samples: Sequence[Any], count: int) -> list[Any]:
    order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(0))
    return [samples[index] for index in order[:count]]


def _image_paths(folder: Path, count: int, _: int) -> list[str]:
    from lightning_admm.zoo.image_files import image_files

    return _some(list(image_files(folder)), count)


def _opened(paths: Sequence[str]) -> list[Any]:
    from lightning_admm.zoo.image_files import open_rgb

    return list(map(open_rgb, paths))


def _text(folder: Path) -> str:
    """A file's text, or that of a folder's visible text files, with plain line endings."""
    files = (
        [folder]
        if folder.is_file()
        else [
            path
            for path in sorted(folder.rglob("*"))
            if path.suffix.lower() in _TEXT_SUFFIXES and path.is_file()
            if not any(part.startswith(".") for part in path.relative_to(folder).parts)
        ]
    )
    return "\n".join(map(read_text, files))
