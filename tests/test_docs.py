import re
from pathlib import Path

import pytest

from docs.generate import pages
from relaygate.adapters.registry import full_catalog

ROOT = Path(__file__).parent.parent


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in pages().items() if path.read_text("utf-8") != text]
    assert not stale, "run 'make docs'"


def test_every_timer_has_its_diagram():
    timers = [t.name for t in full_catalog().all() if t.family == "Timers"]
    assert len(timers) == 11
    assert [name for name in timers if not (ROOT / f"docs/timing/{name}.svg").exists()] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda path: path.name
)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in _anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
