import pytest

from lightning_admm.cli.config_files import find_config, read_config, with_bases
from lightning_admm.errors import SetupError

TEXT = "# ρ\nrho: 1e-3\nroot: données\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_encodings_and_line_endings_give_the_same_settings(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_config(tmp_path / "a") == {"rho": 0.001, "root": "données"}


@pytest.mark.parametrize(
    ("text", "value"), [("1E-3", 0.001), ("010", 10), ("no", False), ("On", True), ("'no'", "no"), ("n", "n")]
)
def test_values_mean_what_they_look_like(tmp_path, text, value):
    (tmp_path / "a").write_text(f"key: {text}")
    assert repr(read_config(tmp_path / "a")["key"]) == repr(value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nroot: données".encode("cp1252"), "Save it as UTF-8"),
        (b"a: 1\nb: 2\na: 3", '(?s)duplicate key "a".*line 3'),
        (b"a:\n\tb: 1", "(?s)line 2.*Indent with spaces"),
        (b"a:\n  *: null", "(?s)line 2.*in quotes"),
        (b"a: !!python/name:os.getcwd", "not valid YAML"),
        ("a:\n\u00a0\u00a0b: 1".encode(), "line 2.*no-break space"),
        (b"", "holds no settings"),
    ],
)
def test_unreadable_text_names_the_cause_and_the_remedy(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(SetupError, match=message):
        read_config(tmp_path / "a")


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
