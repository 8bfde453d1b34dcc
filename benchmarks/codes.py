"""Remakes the tables of docs/codes.md and its plots: `python -m benchmarks.codes [SECTION...]`.

Everything here is a count from seeded trials, so no figure depends on the machine.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from benchmarks import codes_default, codes_paper, figures

DOCS = Path(__file__).parent.parent / "docs"

# Each takes the folder for its plots, and returns a table whose first row is the heading.
SECTIONS: dict[str, Callable[[Path], list[list[str]]]] = {
    "claims": codes_paper.claims,
    "ripples-only": codes_paper.ripples_only,
    "section-five": codes_paper.section_five,
    "sizes": codes_paper.sizes,
    "full-rank": codes_paper.full_rank,
    "annotation": codes_default.annotation,
    "sweep": codes_default.sweep,
    "tail": codes_default.tail,
    "floor": codes_default.floor,
}


def replace_table(page: Path, section: str, table: str) -> None:
    marked = re.compile(rf"(?<=<!-- table: {section} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    text, found = marked.subn(lambda _: table, page.read_text(), count=1)
    if not found:
        raise SystemExit(f"{page} must mark the place of table {section!r}")
    page.write_text(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; default: all")
    sections = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(sections) - SECTIONS.keys():
        parser.error(f"there is no section {min(unknown)!r}")
    (DOCS / "images").mkdir(exist_ok=True)
    for section in sections:
        table = figures.table(*SECTIONS[section](DOCS / "images"))
        print(f"{section}\n{table}", flush=True)
        replace_table(DOCS / "codes.md", section, table)


if __name__ == "__main__":
    main()
