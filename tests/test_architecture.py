import ast
import inspect
import pickle
import re
from collections import Counter
from dataclasses import fields
from graphlib import TopologicalSorter
from pathlib import Path

import surface

import qpfit
from qpfit.api.sources import READER_OPTIONS
from qpfit.options import FitOptions

LAYERS = [
    "__main__", "io.model_file", "cli", "batch", "api", "report", "fitting", "analytic", "model", "io", "measurements",
    "options", "prior_choices", "qp", "components", "profiles", "anisotropy", "cosmology", "overdensity", "ranges",
    "units", "numerics", "aliases", "wording", "progress", "atomic", "locks", "thread_safety", "errors", "version",
]  # fmt: skip
ROOT = Path(qpfit.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"  # the list of public names
}


def layer(module):
    return module if module in LAYERS else module.split(".")[0]


def imports(tree):
    """Each name that a module takes from qpfit, in full, even inside a function, for type checking or by name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.Call) and re.search(r"import_module|__import__", ast.unparse(node.func)):
            names = re.findall(r"qpfit[\w.]*", ast.unparse(node))
        yield from (name.removeprefix("qpfit.") for name in names if name.startswith("qpfit."))


def imported_modules(tree):
    return {name if name in MODULES else name.rpartition(".")[0] for name in imports(tree)}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_point_down():
    for module, tree in MODULES.items():
        for other in imported_modules(tree):
            assert LAYERS.index(layer(other)) >= LAYERS.index(layer(module)), f"{module} imports {other}"


def test_no_circle_of_imports():
    graph = {module: imported_modules(tree) - {module} for module, tree in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_an_import_by_name_is_seen():
    assert imported_modules(ast.parse('importlib.import_module("qpfit.api.fit")')) == {"api.fit"}


def test_no_name_of_a_class_or_a_type_is_used_twice():
    names = Counter()
    for node in (node for tree in MODULES.values() for node in tree.body):
        targets = [node.target] if isinstance(node, ast.AnnAssign) else getattr(node, "targets", [])
        names.update([node.name] if isinstance(node, ast.ClassDef) else [getattr(own, "id", "") for own in targets])
    assert not [name for name, count in names.items() if count > 1 and re.fullmatch(r"[A-Z][a-z]\w*", name)]


def test_every_class_and_shared_function_has_a_docstring():
    for module, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) or (isinstance(node, ast.FunctionDef) and node.name[0] != "_"):
                assert ast.get_docstring(node), (module, node.name)


def test_no_package_uses_the_private_names_of_another():
    defined = {name: set() for name in LAYERS}
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[layer(module)].add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[layer(module)].add(getattr(node, "attr", getattr(node, "id", "")))
    anywhere = set(filter(is_private, set().union(*defined.values())))
    for module, tree in MODULES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert used & anywhere <= defined[layer(module)], module
        assert not any(is_private(name.rpartition(".")[2]) for name in imports(tree)), module


def test_fit_takes_exactly_the_options():
    parameters = inspect.signature(qpfit.fit).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name != "source"}
    assert defaults == {field.name: field.default for field in fields(FitOptions)} | dict.fromkeys(READER_OPTIONS)


def test_every_public_name_exists_with_a_docstring_and_real_types():
    for name, thing in surface.public_objects().items():
        members = [value for key, value in vars(thing).items() if key[0] != "_"] if inspect.isclass(thing) else []
        if thing is qpfit.Anisotropy:
            members = [thing.beta, thing.g]
        for item in [thing, *(m for m in members if inspect.isroutine(m) or isinstance(m, property))]:
            assert inspect.getdoc(item), (name, item)
            hints = getattr(getattr(item, "fget", getattr(item, "func", item)), "__annotations__", {})
            loose = {key for key, hint in hints.items() if str(hint) in ("Any", "typing.Any")}
            assert loose <= {"options"}, (name, item)  # fit_many and band pass their **options on


def test_profiles_can_be_pickled():
    profiles = qpfit.profiles
    for law in (profiles.King(w0=5), profiles.NFW(2, 3, truncation=9), profiles.Hernquist(), qpfit.PointMass(2)):
        copy = pickle.loads(pickle.dumps(law))
        assert copy == law and copy.psi(0.5) == law.psi(0.5)
