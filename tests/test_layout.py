"""An underscore on a folder marks it as internal. On a name, it keeps that name within its file."""

import re
import subprocess
import sys
from pathlib import Path

from tests.surface import FOLDERS

ROOT = Path(__file__).parents[1]
SOURCES = [
    path.relative_to(ROOT)
    for folder in (*FOLDERS, "tests")
    for path in (ROOT / folder).rglob("*.py")
    if "build" not in path.relative_to(ROOT).parts
]


def private_imports(sources, scratch):
    """Ruff's rule takes our internal folders for private names, so it reads a copy without their marks."""
    for name, text in sources.items():
        plain = re.sub(r"(?:from|import) normocc[\w.]*", lambda found: found[0].replace("._", "."), text)
        (scratch / str(name).replace("/", "-")).write_text(plain, "utf-8")
    rule = ["--isolated", "--no-cache", "--preview", "--select=PLC2701", "--output-format=concise", "--quiet"]
    done = subprocess.run(
        [sys.executable, "-m", "ruff", "check", *rule, scratch], capture_output=True, text=True
    )
    assert not done.stderr
    return done.stdout.splitlines()


def test_no_file_imports_anothers_private_name(tmp_path):
    sources = {path: (ROOT / path).read_text("utf-8") for path in SOURCES if path.parts[1] != "gpu_doubles"}
    control = "from normocc.train._fit.box import " + "_SIDE\nprint(_SIDE)\n"
    (only,) = private_imports(sources | {"control.py": control}, tmp_path)
    assert "control.py" in only


def test_only_a_folder_at_a_packages_top_has_an_underscore():
    assert not [
        path for path in SOURCES if any(re.match("_[a-z]", part) for part in (*path.parts[2:], path.name))
    ]


def test_no_test_imports_another():
    imports = re.compile(r"^\s*(from|import) tests\b.*\btest_", re.MULTILINE)
    assert not [path for path in SOURCES if imports.search((ROOT / path).read_text("utf-8"))]
