"""The README, the tutorials, the recipes and the how-to pages go as they show."""

import shutil

import pytest

from tests.support.confinement import Confined
from tests.support.manual import ROOT
from tests.support.sessions import follow, matches

DOCS = ROOT / "docs"
AI_RECIPE = DOCS / "recipes/ai-run.md"
RECIPES = sorted(set(DOCS.glob("recipes/*.md")) - {AI_RECIPE})
OTHERS = [
    "tutorial.md",
    "python.md",
    "torc.md",
    "how-to/batches.md",
    "how-to/failures.md",
    "how-to/history.md",
    "how-to/recovery.md",
    "how-to/running.md",
    "how-to/schedules.md",
]


@pytest.mark.parametrize(
    "page",
    [*RECIPES, *(DOCS / name for name in OTHERS)],
    ids=lambda page: str(page.relative_to(DOCS)),
)
def test_the_page_goes_as_shown(orch, page):
    follow(page, orch)


def test_the_page_on_dynamic_workflows_goes_as_shown(orch):
    shutil.copytree(DOCS / "examples/nightly", orch.folder, dirs_exist_ok=True)
    follow(DOCS / "how-to/dynamic.md", orch)


def test_the_readme_is_short():
    assert len((ROOT / "README.md").read_text().splitlines()) < 100


@pytest.mark.real
def test_the_ai_recipe_goes_as_shown_with_the_real_tool(tmp_path):
    test = (
        "import unittest\n\nfrom slug import slug\n\n\nclass SlugTest(unittest.TestCase):\n"
        "    def test_words_are_joined(self):\n"
        '        self.assertEqual(slug("Hello World"), "hello-world")\n'
    )
    with Confined(tmp_path) as orch:
        orch.script({"write": "test_slug.py", "text": test}, {"say": "I added a test for slug()."})
        follow(AI_RECIPE, orch, orch.start_inside)
        assert orch.read("test_slug.py") == test


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("09:00:01  done in 1.5s\n", "23:59:59 done in 20ms\n\n", True),
        ("...\nlast ... line\n", "first\nsecond\nlast of one line\n", True),
        ("3 completed\n", "13 completed\n", False),
        ("one\n", "one\ntwo\n", False),
        ("one\n...\ntwo\n", "two\none\n", False),
        ("", "a warning\n", False),
        ("2025-03-30T03:00:00+02:00\n", "2025-03-30T02:00:00+02:00\n", False),
    ],
)
def test_output_may_differ_only_where_it_varies(shown, printed, same):
    assert matches(shown, printed) == same
