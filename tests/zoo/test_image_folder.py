import pytest
import torch
from PIL import Image

from lightning_admm.errors import SetupError
from lightning_admm.zoo import ImageFolder
from lightning_admm.zoo.image_files import open_rgb
from tests.zoo.samples import write_images


def prepared(root, stage="fit"):
    data = ImageFolder(str(root), image_size=8, val_fraction=0.25)
    data.setup(stage)
    return data


def test_a_single_folder_is_split_and_only_visible_images_count(tmp_path):
    write_images(tmp_path, classes=("car", "train", ".ipynb_checkpoints"), count=3)
    Image.new("L", (9, 20)).save(tmp_path / "car" / "GREY.JPG")
    Image.new("RGBA", (20, 9)).save(tmp_path / "train" / "clear.PNG")
    for junk in (".DS_Store", "car/._0.png", "car/Thumbs.db", "train/notes.txt"):
        (tmp_path / junk).write_text("junk")
    data = prepared(tmp_path)
    (train, train_labels), (val, val_labels) = *data.train_dataloader(), *data.val_dataloader()
    assert data.classes == ["car", "train"]
    assert (train.shape, val.shape) == ((6, 3, 8, 8), (2, 3, 8, 8))
    assert torch.cat([train_labels, val_labels]).bincount().tolist() == [4, 4]
    assert torch.equal(val, next(iter(data.val_dataloader()))[0])
    with pytest.raises(SetupError, match="has no test set"):
        prepared(tmp_path, "test").test_dataloader()


def test_test_labels_follow_the_training_classes(tmp_path):
    write_images(tmp_path / "train", classes=("ant", "bee", "cat"))
    write_images(tmp_path / "test", classes=("cat",), count=2)
    assert next(iter(prepared(tmp_path, "test").test_dataloader()))[1].tolist() == [2, 2]
    write_images(tmp_path / "test", classes=("dog",))
    with pytest.raises(SetupError, match="dog is a class that train/ lacks"):
        prepared(tmp_path, "test")


@pytest.mark.parametrize(
    ("mode", "stored", "seen"),
    [("L", 7, (7, 7, 7)), ("I;16", 257 * 100, (100, 100, 100)), ("RGBA", (9, 9, 9, 0), (255, 255, 255))],
)
def test_other_colour_modes_become_rgb(tmp_path, mode, stored, seen):
    Image.new(mode, (2, 2), stored).save(tmp_path / "a.png")
    assert open_rgb(str(tmp_path / "a.png")).getpixel((0, 0)) == seen


@pytest.mark.parametrize("length", [0, 100])
def test_a_broken_image_is_named(tmp_path, length):
    write_images(tmp_path)
    broken = tmp_path / "dog" / "3.png"
    broken.write_bytes(broken.read_bytes()[:length])
    data = prepared(tmp_path)
    with pytest.raises(SetupError, match=f"{broken} cannot be read"):
        [*data.train_dataloader(), *data.val_dataloader()]


def test_folders_without_classes_or_images_are_refused(tmp_path):
    with pytest.raises(SetupError, match="absent does not exist"):
        prepared(tmp_path / "absent")
    with pytest.raises(SetupError, match="fewer than two class folders"):
        prepared(tmp_path)
    write_images(tmp_path, count=0)
    with pytest.raises(SetupError, match="cat holds no image"):
        prepared(tmp_path)


@pytest.mark.parametrize(
    ("name", "mode", "grey"), [("a.pgm", "I;16", 25700), ("a.tif", "I", 25700), ("a.tif", "F", 100 / 255)]
)
def test_deep_grey_images_keep_their_brightness(name, mode, grey):
    Image.new(mode, (2, 2), grey).save(name)
    assert open_rgb(name).getpixel((0, 0)) == (100, 100, 100)


def test_floats_of_an_unknown_range_are_refused():
    Image.new("F", (2, 2), -300.0).save("scan.tif")
    with pytest.raises(SetupError, match=r"scan\.tif.*values run from -300"):
        open_rgb("scan.tif")
