import io

import torch
from rich.console import Console

from lightning_admm.storage import measure, save_packed
from lightning_admm.tables import print_report


def printed(report, width=80):
    console = Console(file=io.StringIO(), width=width)
    print_report(report, console=console)
    return console.file.getvalue()


def test_rows_and_header_add_up_to_the_file_within_80_columns(path):
    state = {}
    for block in range(4):
        state[f"network.layer{block}.0.downsample.0.weight"] = torch.randn(64, 32, 3, 3).sign()
        state |= {f"network.layer{block}.0.bn.{name}": torch.randn(64) for name in ("weight", "bias")}
    lines = printed(save_packed(state, path)).splitlines()
    sizes = [int(line.split()[-1].replace(",", "")) for line in lines[2:-3]]
    assert len(sizes) == 4 + 2
    assert sum(sizes) == path.stat().st_size
    assert lines[2].split() == [next(iter(state)), "binary", "18,432", "100.0%", "1.00", "2,308"]
    assert lines[6].startswith("8 small tensors")
    assert lines[-2].endswith(f"{path.stat().st_size:,}")
    assert max(map(len, lines)) <= 80


def test_a_report_prints_as_its_size_and_ratio(path):
    report = save_packed({"w": torch.randn(100, 100).sign()}, path)
    size = path.stat().st_size
    assert str(report) == f"{size:,} bytes, {40_000 / size:.1f} times smaller than the dense 40,000."


def test_names_stay_text():
    text = printed(measure({"[red]a[/x]:smile:\x1b[2J\n\u202e": torch.randn(2, 3)}), width=120)
    assert r"[red]a[/x]:smile:\x1b[2J\n\u202e" in text
    assert "2x3" in text


def test_a_long_name_is_folded_and_no_figure_is_cut():
    text = printed(measure({"x" * 200: torch.ones(100, 100).triu()}))
    assert text.count("x") == 200
    assert "10,000" in text
    assert "…" not in text


def test_an_empty_model_prints():
    assert "header" in printed(measure({}))


def test_pruned_weights_that_are_stored_as_they_are_and_costly_scales_are_pointed_out():
    light, narrow = torch.randn(4, 4).triu(-2), torch.randn(512, 4).sign() * torch.rand(512, 1)
    text = printed(measure({"light": light, "narrow": narrow, "wide": torch.randn(64, 64).sign()}), 120)
    assert "sparse, as is" in text
    assert "In narrow, the scales cost more than the codes. scale='tensor'" in text
