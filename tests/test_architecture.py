import ast
from fnmatch import fnmatch
from graphlib import TopologicalSorter
from pathlib import Path

import lagwise

# Each may import only from those before it.
ORDER = [
    *("core", "io", "data", "regression", "features", "selection", "optim", "forecasting"),
    *("members", "models", "evaluation", "settings", "lightning", "ensemble", "report", "app"),
    *("sktime", "__main__"),
]
# A head returns the estimator that trains heads.
TO_FORECASTER = ("lightning.head", "app.export")
PACKAGE = Path(lagwise.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported(module):
    """The modules of the package that one imports, wherever in it."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".strip(".")
                if name.startswith("lagwise.") and name != "lagwise.__version__":
                    name = name.removeprefix("lagwise.")
                    home = name.rpartition(".")[0]
                    options = (name, f"{name}.__init__", home, f"{home}.__init__")
                    yield next(option for option in options if option in MODULES)
        elif isinstance(node, ast.Call) and (module, named := by_name(node)) != TO_FORECASTER:
            yield from (name for name in MODULES if named and fnmatch(name, named))


def by_name(call):
    """What a call of `import_module` loads of the package, with * for any part that it fills in."""
    if getattr(call.func, "id", None) == "import_module":
        parts = getattr(call.args[0], "values", call.args[:1])
        name = "".join(part.value if isinstance(part, ast.Constant) else "*" for part in parts)
        return name.removeprefix("lagwise.") if name.startswith("lagwise.") else None


def stage(module):
    return ORDER.index(module.partition(".")[0])


def test_no_stage_imports_one_to_its_right():
    pairs = [(one, other) for one in MODULES if one != "__init__" for other in imported(one)]
    assert [pair for pair in pairs if stage(pair[1]) > stage(pair[0])] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {one: set(imported(one)) - {one} for one in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_imports_by_name_are_seen():
    assert "app.cli.train" in set(imported("app.cli.main"))
