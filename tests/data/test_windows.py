import itertools
import random

import pytest
import torch

from tests import tiny
from zssvd_pl import TextDataModule
from zssvd_pl.data import windows
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.runtime.progress import Progress


def read(tokenizer, evaluation=(), **options):
    data, progress = (
        TextDataModule([tiny.TEXT], list(evaluation), seq_len=64, calibration_windows=20, **options),
        Progress(),
    )
    return data.read(Reader(tokenizer, 128, 264), progress, calibrating=True), progress.notices


@pytest.mark.parametrize("seed", range(10))
def test_passages_do_not_depend_on_how_the_text_arrives(seed):
    text, cuts = tiny.TEXT[:3000], [0, *sorted(random.Random(seed).sample(range(3000), 40)), 3000]
    pieces = [text[start:end] for start, end in itertools.pairwise(cuts)]
    assert windows.sample_passages(pieces, 100, 1000, seed) == windows.sample_passages([text], 100, 1000, seed)
    assert "".join(windows.sample_passages(pieces, 100, 10**6, seed).passages) == text


def test_a_bos_opens_each_window_or_only_the_first():
    tokenizer = tiny.make_tokenizer(adds_bos=True)
    each, first = (windows.cut_windows(["abcdefg"], tokenizer, 4, flag) for flag in (True, False))
    assert tokenizer.batch_decode(each) == ["<s>abc", "<s>def"]
    assert tokenizer.batch_decode(first) == ["<s>abc", "defg"]


def test_calibration_is_seeded_and_apart_from_the_held_back_windows(tokenizer):
    one, again, other = (read(tokenizer, seed=seed)[0] for seed in (1, 1, 2))
    assert torch.equal(one.calibration, again.calibration)
    assert not torch.equal(one.calibration, other.calibration)
    assert len(torch.cat([one.calibration, one.sets["held_back"]]).unique(dim=0)) == 24


def test_evaluating_on_the_calibration_text_gives_a_notice(tokenizer):
    data, notices = read(tokenizer, [[tiny.OTHER_TEXT], [tiny.TEXT[500:9000]]])
    assert list(data.sets) == ["text", "text-2", "held_back"]
    assert [notice.split()[0] for notice in notices] == ["text-2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (tiny.TEXT[:400] * 50, "repeats itself"),
        (" ".join(random.Random(0).choices(["no", "on", "noon", "o"], k=5000)), "only 3 distinct tokens"),
        (tiny.TEXT, None),
    ],
    ids=["repeated", "few tokens", "ordinary"],
)
def test_text_without_variety_gets_a_notice(tokenizer, text, words):
    progress = Progress()
    TextDataModule([text], seq_len=32, calibration_windows=8).read(Reader(tokenizer, 128, 264), progress, True)
    assert [words in notice for notice in progress.notices] == ([True] if words else [])
