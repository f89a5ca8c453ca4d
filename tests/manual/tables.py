"""`python -m tests.manual.tables` writes the figures of `benchmarks/results` into the manual.

Each goes between `<!-- figures: MODULE.FUNCTION -->` and `<!-- end -->`.
"""

import re
from importlib import import_module

from tests.manual.pages import PAGES

GENERATED = re.compile(r"<!-- figures: (\w+)\.(\w+) -->\n.*?<!-- end -->", re.DOTALL)


def with_figures(text):
    def generate(match):
        figures = getattr(import_module(f"tests.manual.{match[1]}_tables"), match[2])()
        return f"<!-- figures: {match[1]}.{match[2]} -->\n{figures}\n<!-- end -->"

    return GENERATED.sub(generate, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_figures(page.read_text("utf-8")), "utf-8")
