import ast
from pathlib import Path

import lagwise

# Each may import only from those before it.
ORDER = [
    *("errors", "records", "lazy", "files", "data", "features", "regression", "selection", "optim"),
    *("models", "strategies", "evaluation", "tuning", "history", "report", "storage", "components"),
    *("forecaster", "cli", "__main__"),
]
PACKAGE = Path(lagwise.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "lagwise" and parts[1:] not in ([], ["__version__"]):
                    yield parts[1]


def test_no_stage_imports_one_to_its_right():
    wrong = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in PACKAGE.rglob("*.py")
        if (stage := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) != "__init__"
        for other in imported(path)
        if ORDER.index(other) > ORDER.index(stage)
    ]
    assert wrong == []
