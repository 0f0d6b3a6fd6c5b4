"""Run the tutorials, and renew their pictures and printed output in docs/tutorials.

    python scripts/run_tutorials.py [PAGE ...]

A page's Python blocks share one namespace, and its `lagwise` commands run between them. A `text`
block gets what the block before it printed, and a `console` block is only shown.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image

from lagwise.app.cli.main import main as lagwise

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)
PROGRESS = re.compile(r"\[\d+:\d\d\] ")
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")


def run_commands(block: str) -> None:
    """Other programs, such as TensorBoard, are for the reader to start."""
    for line in block.replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["lagwise"] and lagwise(words[1:]) != 0:
            raise RuntimeError(f"This command failed: {line}")


def run(text: str) -> tuple[str, dict[str, Any]]:
    """Run a page in the working folder. Returns it with fresh output, and its Python names."""
    names: dict[str, Any] = {"__name__": "tutorial"}
    printed = ""

    def run_block(block: re.Match[str]) -> str:
        nonlocal printed
        language, code = block.groups()
        if language == "text":
            return f"```text\n{printed}```"
        output = io.StringIO()
        # A command's notes go to standard error, and a reader sees those too.
        notes = contextlib.redirect_stderr(output if language == "sh" else sys.stderr)
        with contextlib.redirect_stdout(output), notes:
            if language == "python":
                exec(compile(code, "tutorial", "exec"), names)
            elif language == "sh":
                run_commands(code)
        lines = (line for line in output.getvalue().splitlines() if not PROGRESS.match(line))
        printed = "".join(f"{line.rstrip()}\n" for line in lines)
        return block[0]

    return BLOCK.sub(run_block, text), names


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text, _ = run(page.read_text("utf-8"))
        for name in PICTURE.findall(text):
            # A palette makes a chart a third of the size.
            picture = Image.open(name).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            picture.save(page.parent / name, optimize=True)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    os.environ["COLUMNS"] = "80"
    for path in sys.argv[1:] or sorted(TUTORIALS.glob("*.md")):
        renew(Path(path).resolve())
