"""The batches that people have, for `compress` and `export_onnx`, and that none of them changes."""

import copy
import threading
import warnings
from collections import namedtuple
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace

import onnxruntime
import pytest
import timm
import torch
import transformers as hf
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import detection

from lightning_admm import Binary, compress, export_onnx
from lightning_admm.errors import SetupError
from tests.oneshot.nets import mlp, same_state

pytestmark = pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")

VIT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
IMAGES = {"image_size": 8, "patch_size": 4}
RESNET = {"embedding_size": 4, "hidden_sizes": [4], "depths": [1]}
VISION = {
    "timm": lambda: timm.models.VisionTransformer(8, 4, num_classes=2, embed_dim=8, depth=1, num_heads=2),
    "ViT": lambda: hf.ViTModel(hf.ViTConfig(**VIT, **IMAGES)),
    "ViT with a head": lambda: hf.ViTForImageClassification(hf.ViTConfig(**VIT, **IMAGES)),
    "ResNet": lambda: hf.ResNetModel(hf.ResNetConfig(**RESNET)),
    "ResNet with a head": lambda: hf.ResNetForImageClassification(hf.ResNetConfig(**RESNET)),
}
Pair = namedtuple("Pair", "x shift")
Reversed = namedtuple("Reversed", "label shift x")


@dataclass(frozen=True, slots=True)
class Fields:
    x: torch.Tensor
    shift: torch.Tensor


class Whole(nn.Module):
    def __init__(self, unpack):
        super().__init__()
        self.net, self.unpack = mlp(6, 8, 4), unpack

    def forward(self, batch):
        x, shift = self.unpack(batch)
        return self.net(x + shift)


class ByFields(Whole):
    def forward(self, x, shift):
        return self.net(x + shift)


def by_attribute(batch):
    return batch.x, batch.shift


def by_key(batch):
    return batch["x"], batch["shift"]


def assert_same_result(model, batches, plain, constraints=None):
    twin = copy.deepcopy(model)
    report = compress(model, batches, constraints or Binary(), progress=False)
    assert report == compress(twin, plain, constraints or Binary(), progress=False)
    assert any(row.calibrated for row in report)
    assert same_state(model, twin)


@pytest.mark.parametrize("name", VISION)
def test_a_loader_of_images_and_labels_counts_as_its_images(name):
    # As many images as tokens, so that the labels would pass for an attention mask.
    images, labels = torch.randn(11, 3, 8, 8), torch.arange(11) % 2
    assert_same_result(VISION[name](), DataLoader(TensorDataset(images, labels), 5), images.split(5))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x, y: {"pixel_values": x, "labels": y},
        lambda x, y: hf.BatchFeature({"pixel_values": x, "label": y, "file": ["a.png"] * 4}),
        lambda x, y: ({"pixel_values": x}, y),
    ],
)
def test_labels_beside_named_inputs(wrap):
    x = torch.randn(4, 3, 8, 8)
    assert_same_result(VISION["ViT with a head"](), [wrap(x, torch.arange(4) % 2)], [x])


def test_a_mask_reaches_its_argument_and_tokens_do_not():
    ids, mask = torch.randint(2, 20, (4, 6)), torch.ones(4, 6).tril(2).long()
    model = hf.BertModel(hf.BertConfig(vocab_size=20, **VIT))
    assert_same_result(copy.deepcopy(model), [(ids, mask)], [{"input_ids": ids, "attention_mask": mask}])
    assert_same_result(model, [(ids, ids - 2)], [ids])


def test_labels_that_change_the_outputs_stay():
    class Conditional(Whole):
        def forward(self, x, labels=0):
            return self.net(x + labels)

    x, y = torch.randn(2, 16, 6)
    assert_same_result(Conditional(None), [(x, y)], [x + y])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_detector_takes_a_list_of_images_with_or_without_targets(count):
    backbone = nn.Conv2d(3, 4, 8, 8)
    backbone.out_channels = 4
    anchors = detection.anchor_utils.AnchorGenerator(((8,),), ((1.0,),))
    head = detection.retinanet.RetinaNetHead(4, 1, 2)
    model = detection.RetinaNet(backbone, 2, 32, 32, anchor_generator=anchors, head=head)
    images = [torch.rand(3, 32 - side, 32) for side in range(count)]
    targets = [{"boxes": torch.tensor([[0.0, 0, 9, 9]]), "labels": torch.tensor([1])}] * count
    for batch in (images, (tuple(images), tuple(targets))):
        assert_same_result(copy.deepcopy(model), [batch], [{"images": images}], {"backbone.*": Binary()})


FORMS = {
    "dataclass": (Fields, by_attribute),
    "named tuple": (Pair, by_attribute),
    "other order": (lambda x, shift: Reversed(x[:, 0], shift, x), by_attribute),
    "dict": (lambda x, shift: {"x": x, "shift": shift}, by_key),
    "read-only": (lambda x, shift: MappingProxyType({"x": x, "shift": shift}), by_key),
    "BatchEncoding": (lambda x, shift: hf.BatchEncoding({"x": x, "shift": shift}), by_key),
    "list": (lambda *entries: list(entries), lambda batch: (batch[0], batch[1])),
}


@pytest.mark.parametrize("kind", [Whole, ByFields])
@pytest.mark.parametrize("form", FORMS)
def test_forward_takes_a_batch_whole_or_by_its_fields(form, kind):
    (make, unpack), (x, shift) = FORMS[form], torch.randn(2, 16, 6)
    net = copy.deepcopy((model := kind(unpack)).net)
    compress(model, [make(x, shift)], Binary())
    compress(net, [x + shift], Binary())
    assert same_state(model.net, net)


def test_a_list_of_one_goes_whole_to_an_argument_named_batch():
    assert compress(Whole(lambda batch: (batch[0], 0)), [[torch.randn(16, 6)]], Binary())[0].rows == 16


@pytest.mark.parametrize("kind", [Pair, Fields])
def test_a_lone_record_is_one_batch(kind):
    assert compress(ByFields(None), kind(*torch.randn(2, 16, 6)), Binary())[0].rows == 16


def test_a_batch_may_hold_a_sparse_matrix():
    model, batch = (
        Whole(lambda batch: (batch[0] @ batch[1], 0)),
        (torch.eye(9).to_sparse_csr(), torch.randn(9, 6)),
    )
    assert compress(model, [batch], Binary())[0].rows == 9


def test_a_packed_sequence_is_one_argument():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn, self.head = nn.GRU(3, 4), nn.Linear(4, 2)

        def forward(self, words, state=None):
            return self.head(self.rnn(words, state)[0].data)

    batch = pack_sequence([torch.randn(2, 3), torch.randn(5, 3)], enforce_sorted=False)
    assert compress(Recurrent(), [batch], {"head.*": Binary()})[0].rows == 7


@pytest.mark.parametrize(
    "door", [lambda m, x: compress(m, [x], Binary()), lambda m, x: export_onnx(m, x, "a")]
)
def test_a_misfit_shows_what_forward_takes_and_what_it_was_given(door):
    with pytest.raises(SetupError, match=r"(?s)forward\(x, shift\).*given: dict\(x=float32\[2, 6\]\)"):
        door(ByFields(None), {"x": torch.ones(2, 6)})
    with pytest.raises(SetupError, match=r"(?s)forward\(input\).*float32\[2, 5\].*cannot be multiplied"):
        door(mlp(6, 4), (torch.ones(2, 5), torch.ones(2)))


def test_a_later_misfit_of_the_same_shape_is_ours_too():
    dense = nn.Sequential(nn.Embedding(4, 6), nn.Linear(6, 2))
    with pytest.raises(SetupError, match=r"(?s)int64\[4\].*IndexError"):
        compress(model := copy.deepcopy(dense), [torch.arange(4), torch.arange(4) + 1], Binary())
    assert same_state(model, dense)


@pytest.mark.parametrize("family", ["Llama", "GPT2"])
def test_a_filled_cache_stays_and_every_pass_sees_it_as_it_was(family):
    sizes = VIT | {"num_hidden_layers": 2, "vocab_size": 20}
    model = hf.AutoModel.from_config(getattr(hf, f"{family}Config")(**sizes)).eval()
    past, ids = torch.randint(20, (2, 4, 5))
    cache = model(past, use_cache=True).past_key_values
    keys, lengths = cache.layers[0].keys.clone(), set()
    model.register_forward_pre_hook(
        lambda _, args, kwargs: lengths.add(kwargs["past_key_values"].get_seq_length()), with_kwargs=True
    )
    compress(model, [{"input_ids": ids, "past_key_values": cache}], Binary())
    assert lengths == {5}
    assert torch.equal(cache.layers[0].keys, keys)


def spoil(batch):
    batch.seen.append(1)
    batch.inner.steps += 1
    return batch.inner.x.mul_(2), len(batch.seen) * batch.inner.steps


def spoilable(x):
    return SimpleNamespace(seen=[], inner=SimpleNamespace(x=x.clone(), steps=0), lock=threading.Lock())


def test_nothing_in_a_batch_changes():
    x, model = torch.randn(16, 6), Whole(spoil)
    batch, net = spoilable(x), copy.deepcopy(model.net)
    compress(model, [batch], Binary())
    compress(net, [2 * x + 1], Binary())
    assert same_state(model.net, net)
    assert (batch.seen, batch.inner.steps, batch.inner.x.equal(x)) == ([], 0, True)


def outputs_of_file(*inputs):
    session = onnxruntime.InferenceSession("net.onnx")
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(y) for y in session.run(None, feed)]


@pytest.mark.parametrize("batch_axis", [0, None])
def test_an_object_is_exported_as_its_tensors_and_does_not_change(batch_axis):
    x, model = torch.randn(4, 6), Whole(spoil)
    with warnings.catch_warnings(record=True, action="always") as caught:
        export_onnx(model, batch := spoilable(x), "net.onnx", batch_axis=batch_axis)
    assert not [warning for warning in caught if "was written" in str(warning.message)]
    assert (batch.seen, batch.inner.steps, batch.inner.x.equal(x)) == ([], 0, True)
    torch.testing.assert_close(outputs_of_file(x + 1)[0], model.net(2 * x + 3))


def test_labels_are_no_input_of_an_exported_classifier():
    model, x = VISION["ResNet with a head"]().eval(), torch.randn(5, 3, 8, 8)
    export_onnx(model, (x[:2], torch.arange(2)), "net.onnx")
    torch.testing.assert_close(outputs_of_file(x), [model(x).logits])
