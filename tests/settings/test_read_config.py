"""Config files as people save and type them."""

import pytest

from tts_irs.errors import InputError
from tts_irs.settings import loading
from tts_irs.settings.loading import find_config, read_config

TEXT = "model:\n  rates: [3, 4.5]\ndata:\n  path: café 1\n  noise_dbm: -80\n"
VALUES = {"model": {"rates": [3, 4.5]}, "data": {"path": "café 1", "noise_dbm": -80}}
BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(9)
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        path = tmp_path / "ma config é.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return write_and_read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, encoding, mark):
    assert read((mark + TEXT).encode(encoding)) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\u00a0"),
        TEXT.replace("-80", "−80"),
        TEXT.replace("café 1", "“café 1”"),
        TEXT.replace(": ", ":\t").replace("\n", "\t\n"),
        TEXT.replace("[3, 4.5]", "[3 4.5]"),
        TEXT.replace("-80", "'-80'"),
        f"---\n{TEXT}---\n",
        "model.rates: 3, 4.5\ndata.path: café 1\ndata:\n  noise_dbm: -8e1\n",
    ],
)
def test_spellings_of_one_config(read, text):
    assert read(text) == VALUES


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "\ufeff"])
def test_empty_file(read, text):
    assert read(text) == {}


def test_heading_with_nothing_under_it_changes_nothing(read):
    assert loading.merge(VALUES, read("model:\ntrainer:\n")) == VALUES | {"trainer": {}}


@pytest.mark.parametrize("name", ["010", "1:30", "no", "1e3", "a,b", "2024-01-02", "'none'"])
def test_a_path_stays_text(read, name):
    path = read(f"data.path: {name}")["data"]["path"]
    assert (path, type(path)) == (name.strip("'"), str)


def test_no_octal_and_no_base_sixty(read):
    values = read("seed: 010\ntrainer: {max_time: 00:01:30:00, max_steps: 1e3, x: 1.0, y: no}")
    assert values["seed"] == 10
    assert repr(list(values["trainer"].values())) == "['00:01:30:00', 1000, 1.0, False]"


def test_aliases_and_merge_keys(read):
    values = read("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}")
    assert values == {"a": {"x": 1, "y": 2}, "b": {"x": 1, "y": 3}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), "line 4: byte 0xe9 .* save it as UTF-8"),
        (TEXT.encode("utf-16")[:-1], "cut off"),
        (b"PK\x03\x04\x00\x00\xff", "not a text file"),
        (b"#" * (2**20 + 1), "too large"),
        ("model:\n\trates: 3", "line 2 is indented with a tab"),
        ("seed: 1\nseed: 2", "line 2: seed is given twice"),
        ("model.rates: 1\nmodel:\n  rates: 2", "model.rates is given twice"),
        ("seed: 1\n---\nseed: 2", "second YAML document"),
        ("seed: !!python/name:math.pi ''", "tags are not read"),
        ("seed: 1\nmodel.rates: [3, 4\n", "line 2 .* brackets"),
        ('data.path: "C:\\Users\\me"', "backslashes in single quotes"),
        ("seed:1", "space after the colon"),
        (BOMB, "aliases are expanded"),
        ("a: &a [*a]", "alias contains itself"),
        ("a: " + "[" * 600 + "]" * 600, "nested too deeply"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"ma config é.yaml: .*{cause}"):
        read(content)


@pytest.mark.parametrize("folder", ["configs", "tts_irs/configs"], ids=["checkout", "wheel"])
def test_ready_made_configs(tmp_path, monkeypatch, folder):
    configs = tmp_path / "site" / folder
    (configs / "studies").mkdir(parents=True)
    (configs / "paper.yaml").touch()
    (configs / "studies/x.yaml").touch()
    monkeypatch.setattr(loading, "__file__", str(tmp_path / "site/tts_irs/settings/loading.py"))
    monkeypatch.chdir(tmp_path)

    for name in ("configs/paper.yaml", "paper.yaml", "paper"):
        assert find_config(name) == configs / "paper.yaml"
    assert find_config("configs/studies/x.yaml") == configs / "studies/x.yaml"
    with pytest.raises(InputError, match="Ready-made configs: paper, studies/x"):
        find_config("mine/paper.yaml")
    (tmp_path / "paper.yaml").touch()
    assert find_config("paper.yaml").resolve() == tmp_path / "paper.yaml"
