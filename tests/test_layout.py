import ast
from importlib.util import resolve_name

from commands import ROOT

ORDER = [
    *["_types", "_version", "errors", "launcher", "linalg", "storage", "resources", "parallel"],
    *["progress", "display"],
    *["sky", "io", "estimator", "theory", "inference", "results", "plots", "config", "pipeline"],
    *["cli", "cobaya", "__init__", "__main__"],
]


def test_imports_point_one_way():
    for path in (ROOT / "qmlinfer").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                target = f"{base}.{node.names[0].name}".split(".")[1]
                assert ORDER.index(target) <= ORDER.index(parts[1]), f"{path} imports {target}"
