"""Configs and image folders as people save them."""

from pathlib import Path

import pytest
from PIL import Image

from lightning_admm import ADMMWarning
from lightning_admm.cli import main
from lightning_admm.zoo.image_files import image_files
from tests.cli.lines import SHORT

CONFIG = """\
# ρ is small
extends: digits-binary
admm:
  init_args:
    rho: {rho}
    constraints:
      network.5.*: {none}
      "*": {constraint}
"""


def test_a_config_saved_in_other_ways_gives_the_same_file_in_a_folder_of_its_own():
    long_form = "{class_path: Int, init_args: {bits: 4, symmetric: false}}"
    clean = CONFIG.format(rho="0.001", none="null", constraint=long_form)
    typed = CONFIG.format(rho="1e-3", none="None", constraint="Int(4, symmetric=False)").replace("\n", "\r\n")
    quoted = clean.replace("0.001", "'.001'").replace("4", "'4'") + "seed_everything: '0'"
    other = clean.replace("0.001", "1.")
    for content in (clean.encode(), quoted.encode("utf-8-sig"), typed.encode("utf-16"), other.encode()):
        Path("run.yaml").write_bytes(content)
        assert main(["fit", "--config", "run.yaml", *SHORT.split()]) == 0
    first, *same, different = (path.read_bytes() for path in sorted(Path("runs").glob("*/model.safetensors")))
    assert same == [first, first]
    assert different != first


def test_links_that_loop_repeat_no_image_and_unread_formats_are_reported(tmp_path):
    Image.new("L", (2, 2)).save(tmp_path / "a.PNG")
    (tmp_path / "again").symlink_to(tmp_path)
    (tmp_path / "phone.HEIC").touch()
    with pytest.warns(ADMMWarning, match="phone.HEIC"):
        assert list(image_files(tmp_path)) == [str(tmp_path / "a.PNG")]
