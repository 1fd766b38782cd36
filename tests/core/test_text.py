from lightning_admm.core.text import plain_table


def test_cells_are_aligned_and_stay_text_on_one_line(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    note = "word " * 40 + "end"
    rows = [("[red]a[/x]:smile:", "1", note), ("b", "100")]
    assert plain_table(rows, right=[1]).splitlines() == [f"[red]a[/x]:smile:    1  {note}", f"{'b':17}  100"]
    assert plain_table([]) == ""
