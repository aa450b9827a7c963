"""Help texts, read from the signatures and docstrings in the source files so that torch need not be imported."""

import ast
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from zssvd_pl import EXPORTS, recipes
from zssvd_pl.release.runtimes import RUNTIMES

COMMANDS = {
    "compress": "Make a model smaller for a runtime, in one size or several, ready to publish.",
    "compare": "Judge model folders, GGUF files and servers, ours or not, against the dense model.",
    "fit": "One run, with every setting of the method; or resume one.",
    "sweep": "Calibrate once, and show what the model loses at each of several sizes.",
    "table": "Gather finished runs into one table: Markdown, LaTeX or CSV.",
    "plan": "Show the targets, size, memory and disk of a run, from the model's config alone.",
    "data": "Show which text a run would read, and how, without loading the weights.",
    "validate": "Measure the KL, top-1 agreement and perplexity of a checkpoint.",
    "export": "Write a checkpoint as a model folder.",
    "adapter": "Convert a LoRA of the source, so that it fits a folder for vLLM or MLX, or a GGUF file.",
    "generate": "Continue a prompt with a model folder.",
    "evaluate": "Measure the perplexity, KL and zero-shot accuracy of a model folder.",
    "benchmark": "Measure the speed and memory of a model folder beside its dense source.",
    "spectra": "Compare the effective ranks of a checkpoint's weights and gradients.",
    "converter": "Fetch llama.cpp's converter, with which GGUF is written for any family that it knows.",
    "cache": "List or clear the saved statistics.",
}
TRAINER_COMMANDS = ("compress", "fit", "sweep", "plan", "data", "validate")
HOMES = {  # of the commands that are not in cli.fit
    "compare": "comparison.comparing",
    "table": "report.table",
    "adapter": "export.source_adapters",
    **dict.fromkeys(("export", "spectra"), "cli.checkpoint_commands"),
    **{
        name: f"cli.{name}" for name in ("compress", "sweep", "generate", "evaluate", "benchmark", "cache", "converter")
    },
}

_Definition = ast.ClassDef | ast.FunctionDef
_PACKAGE = Path(__file__).parents[1]
_CHOICE_HOMES = ("algorithm.", "baselines.", "compression.")
_CHOICE_BASES = {  # how the names of their base classes end, as nothing is imported here
    "whitening": ("Whitening",),
    "selection": ("Selection", "_Removal", "SecondOrder", "Pruning"),
    "correction": ("Correction", "OneStep"),
    "storage": ("Storage", "Quantized"),
    "pipeline": ("Pipeline", "InOrder", "Sequential"),
}
_TRAINER_OPTIONS = {
    "--config FILE": "A YAML file or a shipped recipe. Repeat it to lay one over another; later arguments win.",
    "--print_config": "Print all settings as YAML, and stop.",
    "--ckpt_path FILE": "A checkpoint, or `last` for the run folder's newest. Its settings become the defaults.",
    "--seed_everything N": "Seed the run: its calibration windows, and the text that the model writes.",
    "--prompts FILE": "Short for --data.prompts.",
    "--trainer.default_root_dir (zssvd-run)": "The folder for the model, checkpoints, results and report.",
    "--trainer.max_epochs (5)": "Correction iterations; 0 is one-shot.",
    "--trainer.accelerator (auto)": "cpu, cuda, mps, or any other that Lightning knows.",
    "--trainer.devices (1)": "Devices on each node; see the recipes ddp and fsdp.",
    "--trainer.precision (the model's)": "bf16-true, 16-true, bf16-mixed or 16-mixed.",
    "--help=all": "Also list all of Lightning's trainer options.",
}
_OPERANDS = {"compress": "MODEL --for RUNTIME ", "compare": "DENSE MODEL [MODEL ...] ", "table": "RUN [RUN ...] "}
_COMPRESS_OPTIONS = {
    "MODEL": "A hub id, a folder, a LoRA adapter or a .gguf file.",
    "--for RUNTIME": f"{', '.join(RUNTIMES)}. The last two are for vLLM.",
    "--size SIZE,...": "Bytes as 4.5GB, bits as 3.25bpw, or a recipe of llama.cpp's, for the bytes that it would take. "
    f"The defaults: {', '.join(f'{one.default_size} for {name}' for name, one in RUNTIMES.items())}.",
    "--fits MEMORY": "In place of a size, the largest that leaves room for the cache in so much memory, such as 16GB.",
    "--max_kl NATS": "In place of a size, the smallest whose KL on held-back text is within this.",
    "--context (8192)": "The tokens of each sequence, for --fits and for the commands that are printed.",
    "--sequences (1)": "How many of those are served at once.",
    "--kv_cache (16bit)": "8bit counts half the cache, and for vLLM writes calibrated FP8 scales.",
    "--require BOUNDS": "Such as 'kl<=0.02,ended>=0.9'. If a size misses one, or is plainly ruined, it exits with 3.",
    "--text SOURCE": "Calibrate on a file, a folder or a dataset. Repeat it for more, with shares as FILE::weight=3. "
    "Without it the model writes its own.",
    "--output DIR": "The folder to publish; its runs are in DIR.runs. The default is named after the model.",
    "any option of fit": "See `zssvd fit --help`. The same command again resumes.",
}
_SIZES = (
    "A list such as '[0.4, 0.6]': retentions, or bits per weight with the recipe mixed, or whole-model sizes such as "
    "4GB. The default is five, from 0.5 to 0.9 or from 2.25 to 4.25 bits, or the nearest that the recipe reaches. "
    "They are uncorrected unless the command line itself sets --trainer.max_epochs."
)


def overview() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    closing = "`zssvd COMMAND --help` explains the options, and `zssvd --version` gives the version."
    return f"usage: zssvd COMMAND [options]\n\n{commands}\n\n{closing}"


def command_help(command: str) -> str:
    sections = [
        f"usage: zssvd {command} {_OPERANDS.get(command, '')}[options]\n\n{COMMANDS[command]} Defaults are in brackets."
    ]
    if command == "compress":
        return "\n\n".join([*sections, "\n".join(_entry(name, text) for name, text in _COMPRESS_OPTIONS.items())])
    if command not in TRAINER_COMMANDS:
        return "\n\n".join([*sections, "\n".join(_options(_definition(HOMES[command], command), "--"))])
    if command == "sweep":
        sections.append(_entry("--sizes LIST", _SIZES))
    sections.append("\n".join(_entry(name, text) for name, text in _TRAINER_OPTIONS.items()))
    sections.append("\n".join(_options(_definition("module", "ZSSVDModule"), "--model.")))
    data = _definition("data.datamodule", "TextDataModule")
    sections.append("\n".join(_options(data, "--data.")))
    sections.append((ast.get_docstring(data) or "").split("\n\n")[1])
    homes = ((home, names) for home, names in EXPORTS.items() if home.startswith(_CHOICE_HOMES))
    definitions = [_definition(home, name) for home, names in homes for name in names]
    for kind, bases in _CHOICE_BASES.items():
        for definition in definitions:
            if any(ast.unparse(base).endswith(bases) for base in getattr(definition, "bases", ())):
                summary = " ".join((ast.get_docstring(definition) or "").split("\n\n")[0].split())
                entries = [_entry(f"--model.{kind} {definition.name}", summary)]
                options = _with_inherited(definition, definitions, f"--model.{kind}.")
                entries += [textwrap.indent(entry, "    ") for entry in options]
                sections.append("\n".join(entries))
    return "\n\n".join(
        [*sections, textwrap.fill(f"Recipes: {', '.join(recipes.names())}", 100, break_on_hyphens=False)]
    )


def _definition(module: str, name: str) -> _Definition:
    tree = ast.parse(_PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8"))
    return next(node for node in tree.body if isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == name)


def _with_inherited(definition: _Definition, others: list[_Definition], prefix: str) -> list[str]:
    """Its options, and those of its bases among the `others` that it does not describe itself."""
    bases, found = {ast.unparse(base) for base in getattr(definition, "bases", ())}, dict[str, str]()
    for one in (definition, *(other for other in others if other.name in bases)):
        for entry in _options(one, prefix):
            found.setdefault(entry.split()[0], entry)
    return list(found.values())


def _options(definition: _Definition, prefix: str) -> Iterator[str]:
    defaults: dict[str, ast.expr | None] = {}
    for node in (definition, *definition.body):
        if isinstance(node, ast.FunctionDef) and node.name in ("__init__", definition.name):
            defaults |= zip((arg.arg for arg in reversed(node.args.args)), reversed(node.args.defaults), strict=False)
        elif isinstance(node, ast.AnnAssign):
            defaults[ast.unparse(node.target)] = node.value
    described = (ast.get_docstring(definition) or "").partition("Args:\n")[2]
    for name, text in re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", described, flags=re.MULTILINE):
        default = defaults.get(name)
        shown = "required" if default is None else str(ast.literal_eval(default))
        shown = {"None": "null", "True": "true", "False": "false"}.get(shown, shown)
        yield _entry(f"{prefix}{name} ({shown})", " ".join(text.split()))


def _entry(name: str, text: str) -> str:
    return f"  {name}\n{textwrap.fill(text, 96, initial_indent=' ' * 6, subsequent_indent=' ' * 6)}"
