"""The manual's links, tables and figures, and the pages that are written from the code."""

import dataclasses
import inspect
import re
import tomllib
from pathlib import Path

import pytest
import yaml
from markdown_it import MarkdownIt
from typer.main import get_command

import sinocal
from benchmarks.tables import with_table
from manual import command_line, python
from sinocal.cli.commands import app
from sinocal.io.tables.phantom_file import shipped_phantoms

ROOT = Path(__file__).parents[2]
PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
README = PAGES[ROOT / "README.md"]
MARKED = r"(?s)<!-- table: (.*?) -->\n(.*?)<!-- end of table: \1 -->"
CLASSES = [*(getattr(sinocal, name) for name in python.CLASSES), *python.PARTS]
FUNCTIONS = [getattr(sinocal, name) for name in python.FUNCTIONS]
FUNCTIONS += [method for kind in CLASSES for method in python.methods(kind).values()]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def tokens(page):
    return MarkdownIt("gfm-like", {"linkify": False}).parse(PAGES[page])


def inline(page, *kinds):
    return [child for token in tokens(page) for child in token.children or () if child.type in kinds]


def anchors(page):
    """As GitHub names them."""
    parts = tokens(page)
    headings = (parts[index + 1].content for index, token in enumerate(parts) if token.type == "heading_open")
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def cells(line):
    return [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]


@each_page
def test_links_lead_somewhere(page):
    targets = (link.attrs.get("href") or link.attrs["src"] for link in inline(page, "link_open", "image"))
    for target in (target for target in targets if not target.startswith("https://")):
        name, _, anchor = target.partition("#")
        path = (page.parent / name).resolve() if name else page
        assert path.exists() and (not anchor or anchor in anchors(path)), target


def test_the_readme_leads_to_every_page():
    assert {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")} <= set(re.findall(r"\((docs/.*?)[#)]", README))


@each_page
def test_tables_are_whole(page):
    """A renderer pads a short row, drops a surplus cell, and shows a table without its rule as text."""
    tables = [text.splitlines() for text in re.findall(r"(?m)(?:^\|.*\n)+", PAGES[page])]
    assert len(tables) == sum(token.type == "table_open" for token in tokens(page))
    for header, rule, *rows in tables:
        assert set(cells(rule)) == {"---"} and {len(cells(row)) for row in (rule, *rows)} == {len(cells(header))}, (
            header
        )


@each_page
def test_flags_and_targets_exist(page):
    group, makefile = get_command(app), (ROOT / "Makefile").read_text()
    flags = {flag for command in (group, *group.commands.values()) for item in command.params for flag in item.opts}
    code = "\n".join(child.content for child in inline(page, "code_inline"))
    assert set(re.findall(r"--[a-z][a-z-]+", code)) <= flags | {"--help"}
    assert set(re.findall(r"\bmake ([a-z-]+)", code)) <= set(re.search(r"\.PHONY:(.*)", makefile)[1].split())


def test_each_measured_table_is_filled_and_has_one_benchmark():
    marked = [pair for text in PAGES.values() for pair in re.findall(MARKED, text)]
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("benchmarks/*.py"))
    assert len(marked) == len(dict(marked)) == sum(text.count("<!-- table:") for text in PAGES.values()) > 20
    assert {title: source.count(f'"{title}"') for title, _ in marked} == dict.fromkeys(dict(marked), 1)
    assert all(re.fullmatch(r"(\|.*\n){2,}", text) for _, text in marked)


def test_a_table_replaces_only_its_own_text():
    page = "a\n<!-- table: A -->\nold\n<!-- end of table: A -->\n<!-- table: B -->\nkept\n<!-- end of table: B -->\n"
    assert with_table(page, "A", "new") == page.replace("old", "new")
    for broken in (page.replace("A", "C"), page + page, page.replace("old", "<!-- table: C -->")):
        with pytest.raises(ValueError, match="one pair of marks"):
            with_table(broken, "A", "new")


@pytest.mark.parametrize(
    ("row", "title"),
    [
        ("With markers", "Faulty scans with markers"),
        ("No markers, but", "Scans that are searched for markers in vain"),
        ("No markers and no", "Random scans with no flags"),
        ("Without markers", "Random scans without markers"),
        ("Any trajectory", "Random trajectories"),
    ],
)
def test_the_readme_repeats_the_measured_outcomes(row, title):
    total = dict(re.findall(MARKED, PAGES[ROOT / "docs/accuracy.md"]))[title].splitlines()[-1]
    scans, right, widened, refused, wrong = map(int, cells(total)[1:])
    shares = [f"{100 * count / scans:.1f}%" for count in (right + widened, refused, wrong)]
    assert cells(re.search(rf"(?m)^\| {row}.*", README)[0])[1:] == [str(scans), *shares]


@pytest.mark.parametrize(("name", "writer"), [("commands.md", command_line), ("python.md", python)])
def test_the_reference_is_current(name, writer):
    assert PAGES[ROOT / "docs" / name] == writer.page(), "Run `make manual`."


def test_the_reference_has_every_name_flag_and_phantom():
    assert {*python.FUNCTIONS, *python.CLASSES, *python.ERRORS} == set(sinocal.__all__)
    assert all(item.help for command in get_command(app).commands.values() for item in command.params)
    assert set(shipped_phantoms()) <= set(re.findall(r"[\w-]+", PAGES[ROOT / "docs/commands.md"]))


def entries(thing):
    return {name: entry for entry in python.docstring(thing).params for name in entry.arg_name.split(", ")}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_every_argument_and_result_is_described(function):
    signature, described = inspect.signature(function), entries(function)
    assert set(described) == set(signature.parameters) - {"self"}
    assert all(entry.type_name or entry.description.startswith("As for") for entry in described.values())
    assert bool(python.docstring(function).returns) == (signature.return_annotation not in (None, "None"))


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_every_member_is_described_with_its_shape_and_unit(kind):
    types = {field.name: str(field.type) for field in dataclasses.fields(kind)}
    members = {name for name in (*types, *dir(kind)) if not name.startswith("_")} - set(python.methods(kind))
    assert set(entries(kind)) == members
    for name, entry in entries(kind).items():
        if re.search("^(numpy.ndarray|Floats|Stored)", types.get(name, "")):
            assert entry.type_name.startswith("("), name
        if unit := {"px": "px|rows", "deg": "degrees"}.get(name.rpartition("_")[2]):
            assert re.search(unit, entry.type_name), name


def test_the_citation_has_this_version_and_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    paper = citation["preferred-citation"]
    assert citation["version"] == sinocal.__version__ != "0.1.0"
    assert paper["title"] in " ".join(README.split()) and paper["url"] in README
    assert "Typing :: Typed" in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["classifiers"]
