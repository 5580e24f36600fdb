import inspect
import pkgutil
import re

import pytest
import typer
from support import ROOT

import elvg_jax as elvg
from elvg_jax.cli._main import app

_DOCS = ROOT / "docs"
_PAGES = [ROOT / "README.md", *sorted(_DOCS.rglob("*.md"))]
_COMMANDS = typer.main.get_command(app).commands
# The path in each directive of the API page, with the members that it lists, if it shows only some.
_DIRECTIVES = dict(
    re.findall(r"::: (\S+)(?:\s+options:\s+members: \[(.*)\])?", (_DOCS / "api.md").read_text())
)


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def section_of(page, heading):
    return re.search(rf"^#+ {heading}\n(.*?)^#", prose_of(_DOCS / page), re.M | re.DOTALL)[1]


def flags_in(text):
    return set(re.findall(r"`(--[a-z-]+)", text))


def public_callables():
    """Yield each function in the API page, and each public method of its classes, by name."""
    for path, listed in _DIRECTIVES.items():
        member = pkgutil.resolve_name(path)
        if not inspect.isclass(member):
            yield path, member
            continue
        for name in listed.split(", ") if listed else vars(member):
            is_public = name == "__call__" or not name.startswith(("_", "tree_"))
            if is_public and callable(method := getattr(member, name)):
                yield f"{path}.{name}", method


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for page in _PAGES:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose_of(page)):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append((page.name, file, anchor))
    assert broken == []


def test_the_navigation_of_the_site_lists_every_page_once():
    listed = re.findall(r" (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(_DOCS / name for name in listed) == _PAGES[1:]


def test_the_api_page_has_a_directive_for_every_public_name():
    public = {
        f"{module.__name__}.{name}"
        for module in (elvg, elvg.special, elvg.paper)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert public - set(_DIRECTIVES) == set()


def test_every_public_function_and_method_documents_each_argument():
    faults = {}
    for path, function in public_callables():
        docstring = inspect.getdoc(function) or ""
        section = re.search(r"^Args:\n((?: .*\n?|\n)*)", docstring, re.MULTILINE)
        documented = set(re.findall(r"^    \**(\w+):", section[1] if section else "", re.MULTILINE))
        arguments = set(inspect.signature(function).parameters) - {"self"}
        if not docstring or documented != arguments:
            faults[path] = sorted(documented ^ arguments) or "no docstring"
    assert faults == {}


@pytest.mark.parametrize("name", _COMMANDS)
def test_the_reference_has_a_row_with_every_option_of_the_command(name):
    (row,) = re.findall(
        rf"^\| \[?`elvg {name}\b.*", section_of("reference.md", "The command"), re.MULTILINE
    )
    documented = flags_in(row.replace(" --", " `--")) | {"--json"}
    if "fitting" in row:
        documented |= flags_in(section_of("reference.md", "Fitting flags"))
    if "reading flags" in row:
        documented |= flags_in(section_of("input.md", "Flags"))
    options = [
        {*parameter.opts, *parameter.secondary_opts}
        for parameter in _COMMANDS[name].params
        if parameter.param_type_name == "option"
    ]
    assert [spellings for spellings in options if not spellings & documented] == []
    assert documented - set().union(*options) == set()


def test_the_model_page_names_code_that_exists():
    named = re.findall(r"`(\w+)` in `([\w/]+\.py)`", (_DOCS / "model.md").read_text())
    assert named
    for name, file in named:
        module = "elvg_jax." + file.removesuffix(".py").replace("/", ".")
        assert hasattr(pkgutil.resolve_name(module), name), (name, file)


def test_every_departure_names_a_test_that_exists():
    named = set(re.findall(r"`(test_\w+)`", (_DOCS / "departures.md").read_text()))
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", source))
