"""Rules for the source as a whole."""

import ast
import graphlib
import inspect
import re
import textwrap
from pathlib import Path
from pkgutil import resolve_name

import zssvd_pl.choices
from zssvd_pl.algorithm.choice import Choice

LAYERS = ["cli", "api", "loading", "comparison", "release", "job", "module", "callbacks", "optimizer", "trainer"]
LAYERS += [
    "adapting",
    "strategy",
    "export",
    "report",
    "choices",
    "baselines",
    "compression",
    "writing",
    "data",
    "evaluation",
]
LAYERS += ["model", "runtime", "algorithm", "portable", "recipes", "errors"]
PACKAGE = Path(zssvd_pl.__file__).parent
FILES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}
FACTORIES = {"tensor", "as_tensor", "zeros", "ones", "empty", "full", "eye", "arange", "linspace", "logspace"}
FACTORIES |= {"rand", "randn", "randint", "randperm", "from_file"}


def nodes(module):
    return ast.walk(ast.parse(FILES[module].read_text()))


def imported(module):
    """Wherever the import stands, and however it is spelt."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
            home = ".".join(filter(None, [package, node.module])) if node.level else node.module
            yield from (f"{home}.{alias.name}" if f"{home}.{alias.name}" in FILES else home for alias in node.names)


def test_imports_point_down_and_form_no_circle():
    graph = {module: set(imported(module)) & FILES.keys() for module in FILES}
    graphlib.TopologicalSorter(graph).prepare()
    for module in FILES.keys() - {"zssvd_pl", "zssvd_pl.__main__"}:
        layer = module.split(".")[1]
        assert all(name.split(".")[1] in LAYERS[LAYERS.index(layer) :] for name in graph[module] - {"zssvd_pl"}), module
        assert layer != "algorithm" or not any(n.startswith(("lightning", "transformers")) for n in imported(module))
        assert layer != "portable" or all(".portable." in name for name in graph[module])


def test_every_new_tensor_names_its_device():
    for module in FILES:
        for node in nodes(module):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in {f"torch.{name}" for name in FACTORIES}:
                assert "device" in [keyword.arg for keyword in node.keywords], (module, node.lineno)


def test_nobody_asks_which_choice_it_has():
    choices = {kind.__name__ for kind in Choice.kinds()} | {"Format"}
    for module in FILES:
        for node in nodes(module):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert choices.isdisjoint(ast.unparse(node.args[1]).split(" | ")), (module, node.lineno)


def test_no_file_imports_a_private_name_of_another():
    for module in FILES:
        for node in nodes(module):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("zssvd_pl")):
                assert not any(alias.name.startswith("_") for alias in node.names), (module, node.lineno)


def test_the_architecture_page_quotes_the_spine_as_it_is():
    spine = (PACKAGE / "compression/compress.py").read_text()
    assert spine[spine.index("def compress(") :] in (
        page := (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    )
    assert textwrap.dedent(inspect.getsource(zssvd_pl.make_release).rpartition('"""\n')[2]) in page


def test_no_text_is_multiplied_by_a_condition():
    for module in FILES:
        for node in nodes(module):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                is_text = isinstance(node.left, ast.JoinedStr) or isinstance(getattr(node.left, "value", 0), str)
                assert not is_text or isinstance(node.right, ast.Constant), (module, node.lineno)


def test_the_scripts_of_ci_name_only_code_that_exists():
    scripts = " ".join(file.read_text() for file in (PACKAGE.parent / ".ci").iterdir())
    names = set(re.findall(r"\bzssvd_(?:pl|vllm)(?:\.\w+)+", scripts))
    assert names and all(map(resolve_name, names))
