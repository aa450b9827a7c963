"""The README's recipes, changed in nothing but sizes, on a tiny model that loses enough for every step to run."""

import torch

from tests import tiny
from tests.export import ggufs

SIZES = {
    "zssvd": "--model.retention=0.6",
    "best": "--model.retention=0.6",
    "pruned": "--model.retention=0.7",
    "trellis": "--model.bits_per_weight=3",
    "exl3": "--model.bits_per_weight=3",
    "mixed": "--model.bits_per_weight=3",
    "gguf": "--model.target_bytes=330kB",
    "vllm": "--model.bits_per_weight=4.25",
    "mlx": "--model.target_bytes=420kB",
    "nvfp4": "--model.bits_per_weight=5",
    "fp8": "--model.bits_per_weight=8.2",
}


def run_as_shipped(recipe, folder, dtype=torch.float32, more=()):
    """Gives the run's folder, and the dense model."""
    torch.manual_seed(0)
    model = ggufs.make_model(
        "qwen3" if recipe == "exl3" else "mistral",
        num_hidden_layers=1 if recipe in ("trellis", "exl3") else 2,
        intermediate_size=128,
        tie_word_embeddings=False,
    )
    # Sharp predictions, so that distillation is not left out as needless. The more bits, the sharper they must be.
    model.lm_head.weight.data *= 12 if recipe in ("vllm", "mlx", "nvfp4") else 8
    model.to(dtype).save_pretrained(folder / "source")
    tiny.make_tokenizer().save_pretrained(folder / "source")
    for name, text in (("text", tiny.TEXT), ("other", tiny.OTHER_TEXT)):
        (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    places = [f"--model.name_or_path={folder}/source", f"--trainer.default_root_dir={folder}/run"]
    places += [f"--data.calibration={folder}/text.txt", f"--data.evaluation=[{folder}/other.txt]"]
    places += [f"--model.statistics_dir={folder}/statistics"]
    sizes = [
        SIZES[recipe],
        f"--data.seq_len={tiny.SEQ_LEN}",
        "--data.calibration_windows=16",
        "--data.evaluation_windows=5",
    ]
    tiny.zssvd("fit", f"--config={recipe}", *places, *sizes, *more, "--trainer.accelerator=cpu")
    results = tiny.results_of(folder / "run")
    assert (len(results["iterations"]) > 1) == (recipe != "fp8") and "left out" not in str(results["notices"]), results[
        "iterations"
    ]
    assert ("generation" in results["seconds"]) == (recipe != "zssvd")
    return folder / "run", model
