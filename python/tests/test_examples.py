import re
import subprocess
import sys
from pathlib import Path

import pytest


def printed(root, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/programs.md"])
def test_pages_print_what_they_show(root, tmp_path, page):
    """The `python` blocks of a page are one program, and the `text` blocks after them are its output."""
    blocks = re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", (root / page).read_text(), re.DOTALL)
    assert blocks
    (tmp_path / "examples").symlink_to(root / "examples")
    assert printed(tmp_path, "-c", "\n".join(code for code, _ in blocks)) == "".join(shown for _, shown in blocks)


def test_the_pipeline_gives_the_same_before_and_after(root):
    before, after = (printed(root, f"examples/pipeline/{name}.py") for name in ("before", "after"))
    assert before == after and len(before.splitlines()) > 5


def test_the_stub_of_the_native_module_is_true():
    from tenrel import _native

    stub = (Path(_native.__file__).parent / "_native.pyi").read_text()
    declared = set(re.findall(r"def ([a-z]\w+)", stub))
    assert declared == {name for owner in (_native.Session, _native.Rows) for name in vars(owner) if name[0] != "_"} | {
        "run_command"
    }
