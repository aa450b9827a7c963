"""All that reading the record of an earlier release takes."""

from typing import Any

from zssvd_pl.compression.plan.method import CHOICES


def migrate(results: dict[str, Any], version: int) -> None:
    """Put into a checkpoint's results what its format version took for granted."""
    results.setdefault("caveats", [])
    whitening = results["settings"]["model"]["whitening"]
    if version < 5 and whitening["class_path"].endswith("TwoSidedWhitening"):  # the default was another
        whitening["init_args"].setdefault("prior", 0.0)
    if version == 1:  # its source was read as a causal language model, without any other parts
        results["settings"]["model"]["text_only"] = True


def completed(saved: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """To compare it with a run of today. What it did not record is taken to be the same, but for the arguments that a
    choice has gained since: it ran as with their defaults."""
    settings = {part: values | saved["settings"].get(part, {}) for part, values in now["settings"].items()}
    for name, kind in CHOICES.items():
        if (was := settings["model"][name])["class_path"] == now["settings"]["model"][name]["class_path"]:
            settings["model"][name] = kind.restore(was).describe()
    return saved | {
        "settings": settings,
        "fingerprints": now["fingerprints"] | saved["fingerprints"],
        "source_config": saved.get("source_config") or now["source_config"],
    }
