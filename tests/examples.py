"""Runs the examples on a page of the manual, in order, as a reader would in an empty folder.

A `python` block is run, and a `text` block right after it holds what it prints, warnings included.
A `toml` block must be a valid study, and is saved as a file if its first line is `# NAME.toml`. An
`sh` block is run if it starts with `jel`. Other blocks are left alone: tests/studies/test_slurm.py
runs the scripts for a cluster.

`python -m tests.examples [NAME ...]` writes that output into the pages with these names, or into
all of them, and copies the pictures that the examples draw to docs/pictures.
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot

import jel
from jel.studies.config import read_study

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))
BLOCK = re.compile(
    r"^(?P<source>```(?P<language>python|toml|sh)\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_DECIMAL = re.compile(r"-?\d+\.\d+")


def samples(page, language):
    """The code of each block in this language."""
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def _print_warning(message, *_):
    print(textwrap.fill(f"JelWarning: {message}", 90, subsequent_indent="  "))


def _run_python(code, namespace):
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always", jel.JelWarning)
        warnings.showwarning = _print_warning
        exec(compile(code, "<example>", "exec"), namespace)
    matplotlib.pyplot.close("all")
    return printed.getvalue()


def _run_commands(code):
    printed = ""
    for line in code.splitlines():
        command = [sys.executable, "-m", *shlex.split(line, comments=True)]
        finished = subprocess.run(command, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        printed += finished.stdout
    return printed


def run_block(block, namespace):
    """What a match of `BLOCK` prints, when it is run in the working folder."""
    language, code = block["language"], block["code"]
    if language == "python":
        return _run_python(code, namespace)
    if language == "toml":
        assert read_study(tomllib.loads(code)).cells
        if name := re.match(r"# (\S+\.toml)\n", code):
            Path(name[1]).write_text(code, "utf-8")
    return _run_commands(code) if code.startswith("jel ") else ""


def shows(shown, printed):
    """Whether two outputs are the same, apart from spacing and rounding.

    A number may differ by one unit in its last decimal place, or by 1 part in 10,000, since the
    last bits of float32 depend on the processor.
    """
    if _DECIMAL.sub("#", shown).split() != _DECIMAL.sub("#", printed).split():
        return False
    for old, new in zip(_DECIMAL.findall(shown), _DECIMAL.findall(printed), strict=True):
        unit = 10.0 ** -len(old.partition(".")[2])
        if not math.isclose(float(old), float(new), rel_tol=1e-4, abs_tol=1.5 * unit):
            return False
    return True


def rebuild(page):
    namespace = {"__name__": __name__}

    def with_its_output(block):
        lines = [line.rstrip() for line in run_block(block, namespace).rstrip().splitlines()]
        return block["source"] + ("\n".join(["", "```text", *lines, "```", ""]) if lines else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(with_its_output, page.read_text("utf-8"))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "pictures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in PAGES:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            rebuild(page)
            print("ran", page.relative_to(ROOT), flush=True)
