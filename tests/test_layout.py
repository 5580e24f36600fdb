"""The rules of docs/development.md that no linter checks."""

import ast
from collections import Counter

from support import ROOT

MODULES = sorted((ROOT / "elvg_jax").rglob("*.py"))


def test_no_class_name_has_two_meanings():
    nodes = [node for path in MODULES for node in ast.walk(ast.parse(path.read_text()))]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_has_more_than_fourteen_modules():
    assert max(Counter(path.parent for path in MODULES).values()) <= 14
