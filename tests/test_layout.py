"""Rules of the source tree that no linter checks."""

import ast
import re
from collections import defaultdict

import ssjax as sj
from tests.oracles import ROOT

SOURCE = ROOT / "src" / "ssjax"
FILES = sorted(SOURCE.rglob("*.py"))


def test_no_class_name_means_two_things():
    homes = defaultdict(list)
    for path in FILES:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(path.relative_to(SOURCE).as_posix())
    # These two are told apart by their public names: `sj.Laplace` and `sj.noise.Laplace`.
    assert homes.pop("Laplace") == ["filters/laplace/method.py", "models/noise/symmetric.py"]
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_only_the_backend_reaches_into_the_compiler():
    internals = re.compile(r"\bjax\.(extend|core)|make_jaxpr|XLA_FLAGS|optimization_barrier")
    outside = [path for path in FILES if path.parent.name != "backend"]
    assert [path.name for path in outside if internals.search(path.read_text())] == []


def test_type_checkers_see_the_names_that_programs_do():
    tree = ast.parse((SOURCE / "__init__.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    declared = [alias.asname for node in imports for alias in node.names if alias.asname]
    assert sorted(declared) == sj.__all__
    assert all(hasattr(sj, name) for name in declared)
