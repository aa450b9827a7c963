import ast
from pathlib import Path

import zssvd_pl

LAYERS = ["cli", "api", "callbacks", "module", "trainer", "strategy", "compression", "data", "evaluation", "model"]
LAYERS += ["runtime", "algorithm", "recipes", "errors"]
PACKAGE = Path(zssvd_pl.__file__).parent


def imported(file):
    for node in ast.parse(file.read_text()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_down():
    for level, layer in enumerate(LAYERS):
        for file in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]:
            for name in imported(file):
                assert not name.startswith("zssvd_pl.") or name.split(".")[1] in LAYERS[level:], (file, name)
                assert layer != "algorithm" or not name.startswith(("lightning", "transformers")), (file, name)
