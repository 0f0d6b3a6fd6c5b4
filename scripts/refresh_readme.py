"""Run the default training, and put its output in README.md and its report in docs/report.png.

The picture needs Chromium on the PATH.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
WINDOW = "1040,1240"
QUIET_BROWSER = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


def default_run(folder: Path) -> str:
    """What it prints at 80 columns."""
    environment = os.environ | {"COLUMNS": "80", "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, ROOT / "train.py"]
    return subprocess.check_output(command, cwd=folder, env=environment, encoding="utf-8")


def photograph(browser: str, page: Path, picture: Path) -> None:
    options = [f"--window-size={WINDOW}", f"--user-data-dir={page.parent / 'browser'}"]
    # The chart is drawn after the page has loaded.
    options += ["--virtual-time-budget=10000"]
    # Chromium does not start as root with its sandbox.
    options += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *QUIET_BROWSER, *options, f"--screenshot={picture}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)


def main() -> None:
    browser = shutil.which("chromium") or sys.exit("There is no chromium on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        output = default_run(Path(folder))
        photograph(browser, next(Path(folder).rglob("report.html")), ROOT / "docs" / "report.png")
    readme = ROOT / "README.md"
    before, after = re.split(r"(?s)(?<=```text\n).*?(?=```)", readme.read_text("utf-8"), maxsplit=1)
    readme.write_text(before + output + after, "utf-8")


if __name__ == "__main__":
    main()
