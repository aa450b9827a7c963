"""The real models of the benchmarks, from their publishers."""

import argparse

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
GPT2 = "openai-community/gpt2"


def add_model_option(parser: argparse.ArgumentParser, default: str = SMOLLM2) -> None:
    parser.add_argument("--model", default=default, help=f"a hub id or a folder; the default is {default}")
