"""Records and containers that people bring. The files in cases/ are small invented ones."""

import bz2
import csv
import gzip
import json
import lzma
import random
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import datasets
import pandas
import pyarrow
import pytest
import torch
from pyarrow import feather, parquet

import zssvd_pl
from tests import tiny
from zssvd_pl import TextDataModule, ZSSVDError
from zssvd_pl.data import records
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.data.sources import Stream
from zssvd_pl.runtime.progress import Progress

CASES = Path(__file__).with_name("cases")
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda raw: lzma.compress(raw, preset=0),
    "zst": lambda raw: pyarrow.compress(raw, "zstd", asbytes=True),
    "lz4": lambda raw: pyarrow.compress(raw, "lz4", asbytes=True),
}
SMALL = {"iterations": 0, "seq_len": 8, "calibration_windows": 2, "held_back_windows": 1}


def rows_of(name):
    text = (CASES / name).read_text()
    return json.loads(text) if name.endswith(".json") else [json.loads(line) for line in text.splitlines()]


def read(source, tokenizer=None, role="calibration"):
    return "".join(Stream(source, role, tokenizer))


def parted(texts):
    return "\n\n".join(texts)


def write_lines(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


TRAIN, TEST = (parted(row["text"] for row in rows_of(f"downloaded/{split}.jsonl")) for split in ("train", "test"))


@pytest.fixture
def with_tools():
    tokenizer = tiny.make_tokenizer()
    tokenizer.chat_template = (CASES / "tools-template.jinja").read_text()
    return tokenizer


def test_token_ids_are_taken_as_they_are_without_masked_places():
    expected = [row["input_ids"] for row in rows_of("tokenized.jsonl")]
    padded = [{"input_ids": [0, *ids], "attention_mask": [0] + [1] * len(ids), "labels": ids} for ids in expected]
    tensors = [{"input_ids": torch.tensor([ids])} for ids in expected]
    file = CASES / "tokenized.jsonl"
    for source in (file, f"{file}::column=input_ids", datasets.Dataset.from_list(padded), tensors, expected):
        assert list(Stream(source, "calibration", None)) == expected
    data = TextDataModule([], [file], seq_len=8).read(Reader(tiny.make_tokenizer(), 8, 50000), Progress(), False)
    flat = data.sets["tokenized"].flatten().tolist()
    assert flat == [token for ids in expected for token in ids][: len(flat)]


def test_pairs_give_all_their_fields():
    alpaca = ("\n".join(filter(None, row.values())) for row in rows_of("alpaca.json"))
    assert read(CASES / "alpaca.json") == parted(alpaca)
    completed = (row["prompt"] + row["completion"] for row in rows_of("prompt-completion.jsonl"))
    assert read(CASES / "prompt-completion.jsonl") == parted(completed)
    answered = parted(f"{row['question']}\n{row['answer']}" for row in rows_of("question-answer-tags.jsonl"))
    for options in ("", "::column=question+answer"):
        assert read(f"{CASES}/question-answer-tags.jsonl{options}") == answered


def test_preference_pairs_give_the_prompt_once_and_the_chosen_answer(tokenizer):
    ask, good, bad = ({"role": r, "content": c} for r, c in (("user", "Q"), ("assistant", "A"), ("assistant", "no")))
    assert read([{"prompt": "Q", "chosen": " A", "rejected": " no"}, {"chosen": "B", "rejected": "no"}]) == "Q A\n\nB"
    for row in (
        {"prompt": [ask], "chosen": [good], "rejected": [bad]},
        {"prompt": "Q", "chosen": [ask, good], "rejected": [ask, bad]},
        {"chosen": [ask, good], "rejected": [ask, bad]},
        {"prompt": [ask], "completion": [good]},
    ):
        assert read([row], tokenizer) == "[user] Q\n[assistant] A\n"


def test_a_file_that_is_one_chat(tokenizer, tmp_path):
    turns = rows_of("one-chat.json")
    for source in (CASES / "one-chat.json", write_lines(tmp_path / "turns.jsonl", turns), turns):
        assert read(source, tokenizer) == tokenizer.apply_chat_template(turns, tokenize=False)
    assert read(f"{CASES}/one-chat.json::column=content") == parted(turn["content"] for turn in turns)


def test_tools_parts_and_null_content(with_tools, tokenizer):
    def rendered(own, chats, **options):
        return parted(own.apply_chat_template(chat, tokenize=False, **options) for chat in chats)

    rows = rows_of("chat-tools.jsonl")
    expected = rendered(with_tools, [row["messages"] for row in rows], tools=rows[0]["tools"])
    assert read(CASES / "chat-tools.jsonl", with_tools) == expected and "tide_table" in expected
    plain = [[t | {"content": t["content"][0]["text"]} for t in r["messages"]] for r in rows_of("chat-parts.jsonl")]
    assert read(CASES / "chat-parts.jsonl", with_tools) == rendered(with_tools, plain)
    rows = rows_of("chat-null-content.jsonl")
    empty = [[turn | {"content": turn["content"] or ""} for turn in row["messages"]] for row in rows]
    for own in (with_tools, tokenizer):
        assert read(rows, own) == read(datasets.Dataset.from_list(rows), own) == rendered(own, empty)
    assert "<call>" in read(rows, with_tools)


def test_a_template_of_parts_and_arguments_as_json_text():
    tokenizer, call = tiny.make_tokenizer(), {"function": {"name": "w", "arguments": '{"city": "Oslo"}'}}
    tokenizer.chat_template = (
        "{% for m in messages %}{% for part in m.content | selectattr('type', 'equalto', 'text') %}{{ part.text }}"
        "{% endfor %}{% for c in m.tool_calls or [] %} {{ c.function.arguments.city }}{% endfor %}{% endfor %}"
    )
    turns = [{"role": "user", "content": "Sun?"}, {"role": "assistant", "content": None, "tool_calls": [call]}]
    assert read([turns], tokenizer) == "Sun? Oslo"


def test_a_downloaded_dataset_gives_one_split(tmp_path):
    folder = CASES / "downloaded"
    assert read(folder) == read(f"{folder}::split=train", role="evaluation") == TRAIN
    assert read(folder, role="evaluation") == read(f"{folder}::split=test") == TEST
    bare = Path(shutil.copytree(folder, tmp_path / "a [copy]"))
    (bare / "README.md").write_text("No metadata.")
    (bare / "LICENSE.txt").write_text("Terms.")
    assert read(bare) == TRAIN
    (bare / "train.jsonl").rename(bare / "corpus.jsonl")
    assert read(bare) == TRAIN
    (bare / "corpus.jsonl").unlink()
    for source, words in ((bare, "no split 'train', only 'test'"), (f"{folder}::split=dev", "'train', 'test'")):
        with pytest.raises(ZSSVDError, match=words):
            read(source)


def test_the_configs_of_a_card(tmp_path):
    for language in ("en", "de"):
        write_lines(tmp_path / language / "part.jsonl", [{"text": language}])
    card = "---\nconfigs:\n- {config_name: en, data_files: en/*}\n- {config_name: de, data_dir: de}\n"
    (tmp_path / "README.md").write_text(card + "- {config_name: out, data_files: ../*.txt}\n---\n")
    assert [read(f"{tmp_path}::config={language}") for language in ("en", "de")] == ["en", "de"]
    for options, words in (("", "configs en, de"), ("::config=out", "outside")):
        with pytest.raises(ZSSVDError, match=words):
            read(f"{tmp_path}{options}")


def test_a_folder_of_notes_is_read_whole(tmp_path):
    for name in ("README.md", "a.md", "b.md", "test.md", "training plan.md"):
        (tmp_path / name).write_text(name)
    assert read(tmp_path) == "README.md\n\na.md\n\nb.md\n\ntest.md\n\ntraining plan.md"
    with pytest.raises(ZSSVDError, match="plain text and has no column"):
        read(f"{tmp_path}::column=body")


def test_splits_by_names_in_any_case(tmp_path):
    for name in ("Train.txt", "TEST.txt", "vocabulary.txt"):
        (tmp_path / name).write_text(name)
    assert [read(tmp_path, role=role) for role in ("calibration", "evaluation")] == ["Train.txt", "TEST.txt"]


def test_splits_in_python(tmp_path):
    train, test = (datasets.Dataset.from_list(rows_of(f"downloaded/{split}.jsonl")) for split in ("train", "test"))
    both = datasets.DatasetDict(train=train, test=test)
    both.save_to_disk(tmp_path)
    assert read(both) == read(tmp_path) == TRAIN
    assert read(both, role="evaluation") == read(f"{tmp_path}::split=test") == TEST
    with pytest.raises(ZSSVDError, match="only 'early', 'late'"):
        read(datasets.DatasetDict(early=train, late=test))
    assert TextDataModule(train, test).evaluation == [test]


def test_a_datasets_transform_is_applied():
    dataset = datasets.Dataset.from_dict({"text": ["raw"]})
    assert read(dataset.with_transform(lambda rows: {"text": [text.upper() for text in rows["text"]]})) == "RAW"


def test_a_long_file_is_read_like_its_first_rows():
    rows = [{"text": "a\r\nb"}, {"text": None}, {"content": "c"}, {"text": ""}] * 200
    assert read(rows) == parted(["a\nb", "c"] * 200)


def test_zstandard_and_a_quote_that_opens_a_cell(tmp_path):
    assert read(CASES / "notes.jsonl.zst") == TRAIN
    lines = (CASES / "opening-quote.tsv").read_text().splitlines()[1:]
    assert read(CASES / "opening-quote.tsv") == parted(line.split("\t")[1] for line in lines)
    (tmp_path / "a.tsv").write_text('id\ttext\n1\t"Wait\n2\tfor me"\n3\t"Yes"\n')  # valid CSV too, of two rows
    assert read(tmp_path / "a.tsv") == '"Wait\n\nfor me"\n\n"Yes"'


def test_rows_without_text_are_skipped_with_a_notice(tokenizer):
    progress, file = Progress(), CASES / "one-row-without-text.jsonl"
    TextDataModule(file, seq_len=8, calibration_windows=2).read(Reader(tokenizer, 8, 264), progress, True)
    assert progress.notices == [f"Skipped 1 calibration row without text, such as {file.name} line 4."]
    assert read(file) == parted(row["text"] for row in rows_of(file.name) if "text" in row)
    assert read([{"text": "a", "content": "<p>"}, {"content": "<p>"}, {"status": "gone"}, {"text": "b"}]) == "a\n\nb"


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (
            "question-answer-tags.jsonl",
            "::column=anwser",
            "'anwser', only 'question', 'answer', 'tags'. Did you mean answer",
        ),
        ("one-chat.json", "::column=txt", "no column 'txt'"),
        ([["a", "b"]], "::column=text", "no column 'text'"),
        ([{"title": "a b", "tags": ["c", "d"]}], "", "'title', 'tags'"),
        ([{"title": "a b", "comments": [{"text": "c"}]}], "", "'title', 'comments'"),
        ([{"problem": "a", "solution": "b", "answer": "c"}], "", r"problem\+answer or ::column=problem\+solution"),
        ([{"question": "a", "choices": ["b", "c"], "answer": 1}], "", "'question', 'choices', 'answer'"),
        ([{"text": "Why?", "response": "For this reason."}], "", r"also has an answer.*column=text\+response"),
        ([{"text": "a"}, {"input_ids": [1]}], "", "both text and token ids"),
        ([{"input_ids": [1, -100]}], "", "negative"),
        ([{"input_ids": [1.5]}], "", "integers"),
        ([{"text": None}], "", "no row with text in its columns 'text'"),
    ],
    ids=str,
)
def test_nothing_is_guessed_where_the_choice_is_not_plain(tmp_path, tokenizer, rows, options, words):
    file = CASES / rows if isinstance(rows, str) else write_lines(tmp_path / "a.jsonl", rows)
    with pytest.raises(ZSSVDError, match=words):
        list(Stream(f"{file}{options}", "calibration", tokenizer))


def random_rows(kind, seed):
    generator = random.Random(seed)

    def text():
        return " ".join(generator.choices(["é", '"so"', "a,b", "tab\tbed", "two\nlines", "[1]", "None", "word"], k=9))

    def chat():
        return [{"role": role, "content": text()} for role in ("user", "assistant")]

    make = {
        "text": lambda: {"text": text()},
        "pairs": lambda: {"instruction": text(), "input": generator.choice([None, text()]), "output": text()},
        "chats": lambda: {"messages": chat()},
        "tokens": lambda: {"input_ids": generator.choices(range(2, 250), k=30)},
    }[kind]
    rows = [{"id": number, **make()} for number in range(24)]
    rows.insert(generator.randrange(1, 24), dict.fromkeys(rows[0]) | {"id": 99})
    return rows


def containers(rows, folder):
    table, dataset = pyarrow.Table.from_pylist(rows), datasets.Dataset.from_list(rows)
    yield from (table, dataset, dataset.to_iterable_dataset(), datasets.DatasetDict(train=dataset), iter(rows))
    yield from (pandas.DataFrame(rows), table.to_pandas(), table.to_pydict())
    lines = write_lines(folder / "a.jsonl", [{k: v for k, v in row.items() if v is not None} for row in rows])
    (folder / "a.json").write_text(json.dumps({"data": rows}))
    parquet.write_table(table, folder / "a.parquet")
    feather.write_feather(table, folder / "a.feather")
    for name, delimiter in (("a.csv", ","), ("a.tsv", "\t")):
        with (folder / name).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), delimiter=delimiter)
            writer.writeheader()
            writer.writerows(rows)
    for ending, pack in PACKERS.items():
        (folder / f"a.jsonl.{ending}").write_bytes(pack(lines.read_bytes()))
    (folder / "a.parquet.zst").write_bytes(PACKERS["zst"]((folder / "a.parquet").read_bytes()))
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(lines, "inner/a.jsonl")
    yield from sorted(folder.iterdir())
    dataset.save_to_disk(folder / "saved")
    for name, part in {
        "train-00000-of-00002": rows[:9],
        "train-00001-of-00002": rows[9:],
        "test-00000-of-00001": rows,
    }.items():
        write_lines(folder / f"shards/data/{name}.jsonl", part)
    yield from (folder / "saved", next(folder.glob("saved/*.arrow")), folder / "shards", f"{folder}/shards/**/train-*")


@pytest.mark.parametrize("kind", ["text", "pairs", "chats", "tokens"])
@pytest.mark.parametrize("seed", range(2))
def test_the_same_records_in_any_container_give_the_same_windows(tmp_path, tokenizer, kind, seed):
    def windows(source):
        progress, data = Progress(), TextDataModule(source, seq_len=16, calibration_windows=30, seed=seed)
        ids = data.read(Reader(tokenizer, 16, 264), progress, True).calibration
        return ids.tolist(), sum(notice.startswith("Skipped") for notice in progress.notices)

    rows = random_rows(kind, seed)
    expected = windows(rows)
    assert expected[1] == 1
    for source in containers(rows, tmp_path):
        assert windows(source) == expected, source


@pytest.mark.parametrize("name", ["a.jsonl.gz", "a.csv.zst", "a.txt.xz", "a.json.bz2", "a.parquet", "a.parquet.gz"])
@pytest.mark.parametrize("filler", ["x", " ", "\n"])
def test_what_unpacks_past_the_limit_is_refused_in_little_memory(tmp_path, monkeypatch, name, filler):
    monkeypatch.setattr(records, "RECORD_LIMIT", 100_000)
    path, size = tmp_path / name, 24_000_000
    if name == "a.parquet":
        parquet.write_table(pyarrow.table({"text": [filler * size]}), path, compression="zstd")
    else:
        opening = "text\n" if ".csv" in name else '{"text": "' * (filler == "x")
        path.write_bytes(PACKERS[name.rpartition(".")[2]]((opening + filler * size).encode()))
    tracemalloc.start()
    with pytest.raises(ZSSVDError, match="more than 100,000 characters"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 2


def test_overlap_is_noticed_in_part_and_across_forms(tokenizer):
    sentences = [f"This is the sentence with the number {number}." for number in range(200)]
    ids = [tokenizer("\n".join(sentences[:100])).input_ids]
    progress, data = (
        Progress(),
        TextDataModule(ids, [sentences[80:], sentences[100:]], seq_len=16, calibration_windows=2),
    )
    data.read(Reader(tokenizer, 16, 264), progress, True)
    assert [notice.split(" of ")[0] for notice in progress.notices[1:]] == ["text has 20%"]
    assert "distinct tokens" in progress.notices[0]


def test_the_data_command_reads_no_weights(trained, tokenizer, tmp_path, capsys):
    trained.config.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    options = ["--data.seq_len=32", "--data.calibration_windows=3", f"--data.evaluation=[{CASES}/one-chat.json]"]
    tiny.zssvd(
        "data", "--config=best", f"--model.name_or_path={tmp_path}", f"--data.calibration={CASES}/downloaded", *options
    )
    lines = capsys.readouterr().out.splitlines()
    how = "split train; field text; no chat template; not read: README.md"
    assert lines[0] == f"Calibration text: {CASES}/downloaded (train.jsonl); {how}"
    assert lines[1].endswith("one-chat.json; chat template used")
    start = lines.index("calibration: 96 tokens in 3 windows of 32")
    assert all(line.strip()[1:-1].replace("\\n", "\n") in TRAIN for line in lines[start + 1 : start + 4])


def test_the_tokenizer_is_the_models_own_or_asked_for(trained, tokenizer, dense_folder):
    loaded = type(trained).from_pretrained(dense_folder)
    results = [zssvd_pl.compress(loaded, own, [TRAIN], 0.6, **SMALL).state_dict() for own in (None, tokenizer)]
    torch.testing.assert_close(*results)
    with pytest.raises(ZSSVDError, match="No tokenizer"):
        zssvd_pl.compress(tiny.make_model(), None, [TRAIN], 0.6, **SMALL)


def test_tokens_beyond_the_embeddings_matter_only_if_the_text_has_them(trained):
    tokenizer = tiny.make_tokenizer()
    tokenizer.add_tokens([f"<note{number}>" for number in range(9)])
    with pytest.raises(ZSSVDError, match="264 embeddings and the tokenizer 267"):
        zssvd_pl.compress(trained, tokenizer, ["<note8> one two"] * 30, 0.6, **SMALL)
    assert zssvd_pl.compress(trained, tokenizer, [TRAIN], 0.6, **SMALL).config.zssvd


def test_statistics_that_cannot_be_written(trained, tokenizer, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(ZSSVDError, match=r"statistics_dir.*save_statistics"):
        zssvd_pl.compress(trained, tokenizer, [TRAIN], 0.6, statistics_dir=tmp_path / "file/statistics", **SMALL)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    zssvd_pl.compress(trained, tokenizer, [TRAIN], 0.6, output_dir=tmp_path / "run", **SMALL)
    assert "Statistics are not saved" in tiny.results_of(tmp_path / "run")["notices"][0]
