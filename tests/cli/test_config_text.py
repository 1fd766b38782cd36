import pytest

from lightning_admm.cli.config_files import find_config, read_config, with_bases
from lightning_admm.errors import SetupError

TEXT = "# ρ\nrho: 1e-3\nroot: données\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings_and_line_endings_give_the_same_settings(tmp_path, encoding, mark, newline):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_config(tmp_path / "a") == {"rho": 0.001, "root": "données"}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1E-3", 0.001),
        ("1.e3", 1000.0),
        ("+.5", 0.5),
        ("010", 10),
        ("08", 8),
        ("1_000", 1000),
        ("2024-01-02", "2024-01-02"),
    ],
)
def test_values_mean_what_they_look_like(tmp_path, text, value):
    (tmp_path / "a").write_text(f"key: {text}")
    assert repr(read_config(tmp_path / "a")["key"]) == repr(value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nroot: données".encode("cp1252"), "line 2, is not UTF-8.*Save it as UTF-8"),
        (b"a: 1\nb: 2\na: 3", "line 3.*a is given twice"),
        (b"a:\n\tb: 1", "line 2.*instead of tabs"),
        (b"a:\n  *: null", "line 2.*in quotes"),
        (b"a: 1\nb: \x07", "line 2.*control character"),
        (b"a: !!python/name:os.getcwd", "line 1.*not valid YAML"),
        (b"```yaml\na: 1\n```", "line 1.*Markdown"),
        (b"", "holds no settings"),
    ],
)
def test_unreadable_text_names_the_line_and_the_remedy(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(SetupError, match=message):
        read_config(tmp_path / "a")


def test_no_break_spaces_from_a_web_page_count_as_spaces_but_not_within_a_value(tmp_path):
    (tmp_path / "a").write_text("a:\n  b: 1\n  c: my folder".replace(" ", "\u00a0"), encoding="utf-8")
    assert read_config(tmp_path / "a") == {"a": {"b": 1, "c": "my\u00a0folder"}}


def test_bases_apply_once_in_order_and_are_found_beside_the_file(tmp_path):
    for name, bases in {"run": "[left.yaml, right.yaml]", "left": "wandb", "right": "wandb"}.items():
        (tmp_path / f"{name}.yaml").write_text(f"extends: {bases}")
    assert [path.stem for path in with_bases(tmp_path / "run.yaml")] == ["wandb", "left", "right", "run"]
    (tmp_path / "right.yaml").write_text("extends: run.yaml")
    with pytest.raises(SetupError, match="extends itself"):
        with_bases(tmp_path / "run.yaml")


def test_an_unknown_name_lists_the_shipped_configs():
    with pytest.raises(SetupError, match=r"digits-binary, digits-sparse.*wandb"):
        find_config("digits")
