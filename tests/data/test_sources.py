import csv
import gzip
import io
import json
import tracemalloc

import datasets
import pyarrow
import pytest
from pyarrow import parquet

from zssvd_pl import ZSSVDError
from zssvd_pl.data import formats, records, sources, windows

ROWS = ["Café, crème; brûlée", 'She said "no"\nand left', "Plain € text"]
TEXT, QUOTED = "\n\n".join(ROWS), [row.replace('"', '""') for row in ROWS]
JSONL = "".join(json.dumps({"id": i, "text": row}, ensure_ascii=False) + "\n" for i, row in enumerate(ROWS))


def table(header=("id", "text"), delimiter=",", before=""):
    out = io.StringIO()
    rows = [header, *([i, row][-len(header) :] for i, row in enumerate(ROWS))]
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return before + out.getvalue()


def read(source, tokenizer=None, role="calibration"):
    return "".join(sources.Stream(source, role, tokenizer))


FILES = {
    "a.txt": TEXT,
    "a.MD": TEXT,
    "a.jsonl": JSONL,
    "blank.jsonl": "\n" + JSONL.replace("}\n", '}\n\n{"text": " "}\n{"text": null}\n'),
    "cased.jsonl": JSONL.replace('"text":', '"Text":'),
    "array.jsonl": json.dumps([{"text": row} for row in ROWS]),
    "strings.json": json.dumps(ROWS, indent=1),
    "records.json": json.dumps([{"content": row} for row in ROWS], indent=1),
    "wrapped.json": json.dumps({"version": 1, "data": [{"text": row} for row in ROWS]}, indent=1),
    "a.csv": table(),
    "semicolons.csv": table(delimiter=";"),
    "a.tsv": table(delimiter="\t"),
    "title.csv": table(before="Notes\nExported\n"),
    "titles.csv": table(header=("id", "text"), before="My export\n,\n"),
    "cased.csv": table(header=("ID", " TEXT ")) + "\n,\n\n",
    "spare.csv": "".join(f"{row},,\n" for row in ("id,text", *(f'0,"{row}"' for row in QUOTED))),
    "single.csv": table(header=("text",), delimiter=";").replace(f'"{ROWS[0]}"', ROWS[0]),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_form_of_a_file_gives_the_same_text(tmp_path, name, encoding, monkeypatch):
    for newline, packed, block in (("\n", False, 2**20), ("\r\n", True, 7)):
        monkeypatch.setattr(formats, "_BLOCK", block)
        raw, path = FILES[name].replace("\n", newline).encode(encoding), tmp_path / (name + ".gz" * packed)
        path.write_bytes(gzip.compress(raw) if packed else raw)
        assert read(f"{path}::encoding={encoding}" if encoding.endswith(("1252", "e")) else path) == TEXT


def test_parquet_folders_and_python_objects(tmp_path):
    parquet.write_table(pyarrow.table({"id": [1, 2, 3], "Prose": ROWS}), tmp_path / "a.parquet")
    (tmp_path / "b.parquet.gz").write_bytes(gzip.compress((tmp_path / "a.parquet").read_bytes()))
    (tmp_path / ".hidden.txt").write_text("no")
    (tmp_path / "picture.png").write_text("no")
    assert read(f"{tmp_path}::column=prose") == f"{TEXT}\n\n{TEXT}"
    dataset = datasets.Dataset.from_dict({"text": ROWS, "id": [1, 2, 3]})
    dataset.save_to_disk(tmp_path / "saved")
    assert read(ROWS) == read(dataset) == read(tmp_path / "saved") == TEXT


def test_chats_go_through_the_template(tokenizer):
    turns = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes"}]
    shared = [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Yes"}]
    for record in (turns, {"messages": turns}, {"conversations": shared}):
        assert read([record], tokenizer) == "[user] Hi\n[assistant] Yes\n"


@pytest.mark.parametrize(
    ("name", "raw", "words"),
    [
        ("a.txt", "ok\nCafé".encode("cp1252"), "encoding=cp1252"),
        ("a.txt", TEXT.encode("utf-16-le"), "utf-16-le"),
        ("a.txt", gzip.compress(TEXT.encode()), "needs its ending"),
        ("a.txt", bytes(range(256)), "binary"),
        ("a.txt.gz", gzip.compress(TEXT.encode())[:-12], "Cannot read"),
        ("a.jsonl", b'{"text": "a"}\n\n{"text": oops}\n{"text": "b"}\n', "line 3 is not valid JSON"),
        ("a.json", b'[{"text": "a"},\n', "not valid JSON"),
        ("a.jsonl", b'{"left": "a", "right": "b"}', "'left', 'right'.*column=NAME"),
        ("a.jsonl", b'{"text": 3}', "line 1 holds int"),
        ("a.jsonl", b'{"id": 3}', "no column 'text', only 'id'"),
        ("a.csv", b"id,message,type\n1,a,text\n2,b,image\n", "line 2 .* may be data.*'message'.*::header"),
        ("a.csv", b",message,type\n1,a,text\n2,b,image\n", "may be data"),
        ("a.csv", b"1,a,text\n2,b,text\n", "may be data"),
        ("a.csv", b"message\ntext\nb\n", "may be data"),
        ("a.csv", b"Text\nid,text\n1,b\n", "may be data"),
        ("a.csv", b"", "nor any other"),
        ("a.csv", b"left;right\na;b\n", "'left', 'right'"),
        ("a.csv", b"id,text\n1,unquoted, comma\n", "line 2 has 3 cells"),
        ("a.csv", b'id,text\n1,"open\n2,b\n', "not valid CSV"),
        ("a.parquet", b"nothing", "not valid Parquet"),
        ("a.jsonl", b'{"text": "' + b"x" * 999 + b'"}', "more than 500 characters"),
        ("a.csv", b"text\n" + b"x" * 999, "more than 500 characters"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(tmp_path, monkeypatch, name, raw, words):
    monkeypatch.setattr(records, "RECORD_LIMIT", 500)
    (tmp_path / name).write_bytes(raw)
    with pytest.raises(ZSSVDError, match=words):
        read(tmp_path / name)


def test_a_header_is_taken_from_the_line_that_is_named(tmp_path):
    (tmp_path / "a.csv").write_text(table(before="Text\nMy export, 2024\n\n"))
    assert read(f"{tmp_path}/a.csv::header=4") == TEXT


@pytest.mark.parametrize("depth", [600, 100_000])
def test_a_deep_record_is_refused(tmp_path, depth):
    (tmp_path / "a.jsonl").write_text('{"text": "a", "b": ' + '{"a":' * depth + "1" + "}" * (depth + 1))
    with pytest.raises(ZSSVDError, match="nested too deeply"):
        read(tmp_path / "a.jsonl")


def test_long_lists_and_large_wrappers(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text(f'input_ids\n"[{"1," * 200_000}]"\n')
    with pytest.raises(ZSSVDError, match="not JSON; save the records as JSON Lines"):
        read(tmp_path / "a.csv")
    monkeypatch.setattr(records, "RECORD_LIMIT", 500)
    (tmp_path / "a.json").write_text(json.dumps({"data": [{"text": row} for row in ROWS * 50]}))
    assert read(tmp_path / "a.json") == "\n\n".join(ROWS * 50)


def test_a_large_corpus_is_sampled_from_end_to_end_in_little_memory(tmp_path):
    with (tmp_path / "big.jsonl").open("w") as file:
        file.writelines(json.dumps({"text": f"{i} " * 2000}) + "\n" for i in range(1000, 5000))
    tracemalloc.start()
    sample = windows.sample_passages(sources.Stream(tmp_path / "big.jsonl", "calibration", None), 1000, 100_000, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    places = [int(passage.split()[1]) for passage in sample.passages]
    assert len(places) == 100
    assert places == sorted(places)
    assert places[0] < 1400 and places[-1] > 4600
    assert peak < (tmp_path / "big.jsonl").stat().st_size / 5


def test_presets_and_hub_datasets_against_a_mock_hub(monkeypatch):
    calls = []

    def load_dataset(path, **options):
        calls.append((path, options))
        rows = [{"text": "a", "sentence": "a", "prose": "c"}, {"text": "", "sentence": "", "prose": "d"}] * 1500
        return rows if options["split"] else {"train": rows[:1], "validation": rows[1:2]}

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    assert read("wikitext2") == read("ptb", role="evaluation") == "\n\n".join(["a", ""] * 1500)
    assert read("c4", role="evaluation").count("a") == 1000
    assert [options["split"] for _, options in calls] == ["train", "test", "validation"]
    assert calls[-1][1]["streaming"]
    assert [read("me/set::column=prose", role=role) for role in ("calibration", "evaluation")] == ["c", "d"]
    read("me/set::config=en::split=dev")
    assert calls[-1] == ("me/set", {"name": "en", "split": "dev", "streaming": True})


def write_all(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def said_of(source):
    stream = sources.Stream(source, "calibration", None)
    return "".join(stream), stream.summary(), " ".join(stream.notices())


def test_source_code_is_read_and_no_file_is_skipped_without_a_word(tmp_path):
    code = {"a.py": "one", "lib/b.rs": "two", "notes.txt": "three", "test/c.go": "four"}
    write_all(tmp_path, code | {"logo.png": "", "package.json": "{}", ".git/HEAD": "", "LICENSE": ""})
    (tmp_path / "linked").symlink_to(tmp_path / "lib")
    text, summary, notices = said_of(tmp_path)
    assert text == "\n\n".join(code.values()) and "linked, logo.png" in notices
    assert "not read: .git, LICENSE, package.json" in summary
    text, _, notices = said_of(f"{tmp_path}/*.p*")
    assert text == "one" and "logo.png" in notices


def test_a_datasets_script_is_no_data(tmp_path):
    write_all(tmp_path, {"train.jsonl": JSONL, "test.jsonl": JSONL, "loader.py": "import os"})
    text, _, notices = said_of(tmp_path)
    assert text == TEXT and "loader.py" in notices and "test.jsonl" not in notices


def test_a_list_of_names_is_several_sources_and_any_other_list_is_texts():
    assert sources.members(names := ["wikitext2", "misspelt.txt", "org/set::split=a", "src/*"]) == names
    for texts in (ROWS, ["a.txt", "Some text."], ["Hello.", "Yes"], [{"text": "a.txt"}], []):
        assert sources.members(texts) == [texts] and sources.describe(texts) is None
