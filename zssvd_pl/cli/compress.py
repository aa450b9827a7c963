"""`zssvd compress`: its command line, and what it prints."""

import re
from collections import defaultdict

from zssvd_pl.cli.arguments import pairs_of
from zssvd_pl.cli.fit import given_settings
from zssvd_pl.cli.parser import split_positionals
from zssvd_pl.errors import Unmet, require
from zssvd_pl.evaluation.answers import SHARES
from zssvd_pl.release.making import make_release
from zssvd_pl.release.runtimes import RUNTIMES, runtime_named
from zssvd_pl.report.figures import aligned_table
from zssvd_pl.runtime.sizes import format_size

_OPTIONS = ("--for", "--size", "--fits", "--max_kl", "--context", "--text", "--output", "--require")  # others are fit's
_SHORT = {"--sequences": "--model.sequences", "--kv_cache": "--model.kv_cache", "--accept": "--model.accept"}


def run(command: str, arguments: list[str]) -> None:
    models, rest = split_positionals(arguments)
    require(len(models) == 1, "Give one model: zssvd compress MODEL --for RUNTIME. Several sizes are --size A,B.")
    values, others = defaultdict[str, list[str]](list), []
    for option, value in pairs_of(rest):
        require(option != "--ckpt_path", "`compress` takes no --ckpt_path; the same command again resumes.")
        if option in _OPTIONS:
            require(value, f"{option} needs a value; see --help.")
            values[option].append(str(value))
        else:
            others.append((_SHORT.get(option, option), value))
    require(values["--for"], f"Say where it is to run: --for {', '.join(RUNTIMES)}.")
    runtime, fits, context, output = (_single(values, name) for name in ("--for", "--fits", "--context", "--output"))
    require(context is None or context.isdecimal(), f"--context is a number of tokens; got {context!r}.")
    max_kl = _single(values, "--max_kl")
    require(
        max_kl is None or re.fullmatch(r"\d*\.?\d+(e-?\d+)?", max_kl), f"--max_kl is a number of nats; got {max_kl!r}."
    )
    release = make_release(
        models[0],
        str(runtime),
        values["--size"],
        text=values["--text"] or None,
        output=output,
        fits=fits,
        max_kl=None if max_kl is None else float(max_kl),
        require=values["--require"],
        context=context and int(context),  # type: ignore[arg-type]
        config=given_settings(command, others, runtime_named(str(runtime)).recipe, [*_OPTIONS, *_SHORT]),
    )
    if release.models:  # on the first process
        shares = [name for name in SHARES if all(name in one.shares for one in release.models)]
        rows = [
            [
                one.path.name,
                format_size(one.bytes),
                f"{one.kl:.3g}",
                f"{one.top1:.1%}",
                *(str(one.shares[n]) for n in shares),
            ]
            for one in release.models
        ]
        print(aligned_table(["", "size", "KL", "top-1", *(SHARES[name] for name in shares)], rows))
        if release.unmet:
            raise Unmet(f"{' '.join(release.unmet)} The files are in {release.folder}; choose a larger size.")
        print(f"\nReady to publish: {release.folder}", *release.uploads, sep="\n  ")
        print(
            f"Reports and checkpoints: {release.runs}\n\nIn the first folder:", *release.models[-1].commands, sep="\n"
        )


def _single(values: dict[str, list[str]], option: str) -> str | None:
    given = list(dict.fromkeys(values[option]))
    require(len(given) <= 1, f"{option} is given as {' and as '.join(given)}; give one.")
    return next(iter(given), None)
