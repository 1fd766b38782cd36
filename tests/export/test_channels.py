"""The narrow copy of a model."""

import copy
from fnmatch import fnmatchcase

import onnxruntime
import pytest
import torch
from torch import nn

from lightning_admm import Ternary, compress, export_onnx, load_packed, remove_channels, save_packed
from lightning_admm.errors import SetupError
from lightning_admm.export.channels import load_narrow
from tests.cases import is_feasible
from tests.runs import assert_equal, heard
from tests.toys import weights
from tests.width.nets import OF_IMAGES, OF_TOKENS, images, logits, resnet, trained

pytestmark = pytest.mark.filterwarnings("ignore::lightning_admm.ADMMWarning")


@pytest.mark.parametrize("name", OF_IMAGES | OF_TOKENS)
def test_a_reloaded_model_narrows_to_the_same_outputs_and_opens_again(name):
    make, widths = (OF_IMAGES | OF_TOKENS)[name]
    x, other = (images() if name in OF_IMAGES else torch.randint(20, (2, 5)) for _ in range(2))
    save_packed(trained(make(), x), "masked.safetensors")
    model = make().eval()
    model.load_state_dict(load_packed("masked.safetensors"))
    before = copy.deepcopy(model.state_dict())
    narrow = remove_channels(model, x[:1])
    assert_equal(model.state_dict(), before)
    for pattern, width in widths.items():
        (layer,) = (layer for path, layer in narrow.named_modules() if fnmatchcase(path, pattern))
        assert [vars(layer)[k] for k in ("out_features", "out_channels", "nf") if k in vars(layer)] == [width]
    assert logits(model, other).std(0).max() > 1e-4
    torch.testing.assert_close(logits(narrow, other), logits(model, other), rtol=0, atol=1e-5)
    opened = load_narrow(make().eval(), narrow.state_dict())
    assert logits(opened, other).equal(logits(narrow, other))


def test_the_narrow_model_trains_is_quantized_and_leaves_by_every_way():
    x = images()
    narrow = remove_channels(trained(resnet(), x).train(), (x, torch.zeros(4)))
    assert all(layer.training for layer in narrow.modules())
    narrow(x).sum().backward()
    assert all(parameter.grad is not None for parameter in narrow.parameters())
    compress(narrow.eval(), [x], Ternary(), progress=False)
    assert is_feasible(Ternary(), weights(narrow))
    save_packed(narrow, "narrow.safetensors")
    assert load_narrow(resnet().eval(), load_packed("narrow.safetensors"))(x).equal(narrow(x))
    export_onnx(narrow, x, "narrow.onnx")
    session = onnxruntime.InferenceSession("narrow.onnx")
    (actual,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    torch.testing.assert_close(torch.from_numpy(actual), narrow(x), rtol=0, atol=0.02)


def test_the_copy_keeps_channels_last():
    narrow = remove_channels(trained(resnet(), images()).to(memory_format=torch.channels_last), images())
    assert narrow[3].conv1.weight.stride() == (72, 1, 24, 8)


def test_a_channel_that_is_zero_in_only_some_tensors_stays():
    model = nn.Sequential(nn.Linear(4, 8), nn.Sigmoid(), nn.Linear(8, 2))
    with torch.no_grad():
        model[0].weight[:4] = model[0].bias[:4] = 0
        with heard() as texts:
            assert remove_channels(model, torch.ones(1, 4))[0].out_features == 8
        assert "as wide as the model" in texts[0]
        model[2].weight[:, 1:6] = 0
    with torch.inference_mode():
        assert remove_channels(model, torch.ones(1, 4))[0].weight.equal(model[0].weight[[0, 4, 5, 6, 7]])


class Thresholded(nn.Sequential):
    """It divides by its width only for activations that random weights do not give."""

    def forward(self, x):
        hidden = self[0](x)
        return self[1](hidden / (hidden.shape[1] if hidden.max() > 100 else 1))


def test_a_wrong_model_is_never_returned():
    model, x = Thresholded(nn.Linear(4, 8), nn.Linear(8, 2)), torch.ones(1, 4)
    with torch.no_grad():
        model[0].bias.fill_(1000)
        model[0].weight[:4] = model[0].bias[:4] = model[1].weight[:, :4] = 0
    with pytest.raises(SetupError, match="other outputs"):
        remove_channels(model, x)
    normed = nn.Sequential(model[0], nn.LayerNorm(8), model[1])
    with heard() as texts:
        assert remove_channels(normed, x)[0].out_features == 8
    assert "zero but stay in place" in texts[0]


def test_the_state_of_another_network_is_refused():
    with pytest.raises(SetupError, match="no narrower form"):
        load_narrow(nn.Linear(2, 2), nn.Linear(3, 1).state_dict())
    with pytest.raises(SetupError, match="has bias"):
        load_narrow(nn.Linear(2, 2), nn.Linear(2, 1, bias=False).state_dict())
