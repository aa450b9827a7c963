"""Sources with weights, and chats whose windows begin with a conversation."""

import json

import pytest

from tests import tiny
from zssvd_pl import TextDataModule, ZSSVDError
from zssvd_pl.data.datamodule import HELD_OUT, Reader
from zssvd_pl.runtime.progress import Progress


def read(sources, adds_bos=False, **options):
    tokenizer, progress = tiny.make_tokenizer(adds_bos), Progress()
    data = TextDataModule(list(map(str, sources)), seq_len=64, calibration_windows=36, **options)
    text = data.read(Reader(tokenizer, None, 264), progress, calibrating=True)
    return tokenizer.batch_decode(text.calibration), tokenizer.batch_decode(text.sets[HELD_OUT]), progress.notices


@pytest.fixture
def files(tmp_path):
    (tmp_path / "lower.txt").write_text(tiny.TEXT.lower(), encoding="utf-8")
    chats = ([{"role": "user", "content": tiny.TEXT[at : at + at % 50].upper()}] for at in range(1, 30000, 97))
    (tmp_path / "chats.jsonl").write_text("\n".join(json.dumps({"messages": chat}) for chat in chats))
    (tmp_path / "short.txt").write_text("X" * 200)
    return tmp_path


def test_weights_give_the_shares_in_every_part_and_a_short_source_gives_way(files):
    windows, held_back, notices = read([f"{files}/chats.jsonl::weight=3", files / "lower.txt"])
    plain = [window == window.lower() and "[user]" not in window for window in windows + held_back]
    assert [sum(plain[start : start + 4]) for start in range(0, 40, 4)] == [1] * 10 and not notices
    windows, held_back, notices = read([f"{files}/short.txt::weight=0.5", files / "lower.txt"])
    assert sum("XXX" in window for window in windows + held_back) == 3 and "only 3 windows" in notices[0]


@pytest.mark.parametrize("adds_bos", [False, True])
def test_a_chats_windows_begin_with_a_conversation(files, adds_bos):
    start = "<s>[user] " if adds_bos else "[user] "
    assert not all(window.startswith(start) for window in read([files / "chats.jsonl"], adds_bos)[0])
    windows = read([files / "chats.jsonl", files / "lower.txt"], adds_bos, align_chats=True)[0]
    chats = [window for window in windows if window != window.lower()]
    assert all(window.startswith(start) for window in chats) and len(set(windows)) == 36
    sizes = [(files / "lower.txt").stat().st_size, sum(at % 50 + 8 for at in range(1, 30000, 97))]
    assert len(chats) == pytest.approx(36 * sizes[1] / sum(sizes), abs=2)


def test_a_long_chat_is_read_to_its_end(tmp_path):
    chats = ([{"role": "user", "content": "q" * 99}, {"role": "assistant", "content": f"A{n}"}] for n in range(30))
    (tmp_path / "long.jsonl").write_text("\n".join(json.dumps({"messages": chat}) for chat in chats))
    windows = read([tmp_path / "long.jsonl"], align_chats=True)[0]
    assert sum("[assistant] A" in window for window in windows) >= len(windows) / 3


@pytest.mark.parametrize("weight", ["0", "-1", "much", "nan"])
def test_other_weights_are_refused(files, weight):
    with pytest.raises(ZSSVDError, match="above 0"):
        read([f"{files}/lower.txt::weight={weight}"])
    with pytest.raises(ZSSVDError, match="Only calibration"):
        read([files / "lower.txt"], evaluation=[f"{files}/short.txt::weight=2"])
