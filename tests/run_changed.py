"""Run the tests that a change can affect, and stop at the first that fails. This is `make test-changed`.

pytest-testmon records which functions each test runs, and then selects by that. It needs one whole run first, and it
sees neither compiled loops nor files other than Python. In those cases the tests are chosen by the path of each
uncommitted file.
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PYTEST = [sys.executable, "-m", "pytest", "-q", "-x", "-n", "2", "-m", "not slow"]
NO_TESTS = 5  # pytest's exit status if all were deselected
USERS_OF_COMPILED_LOOPS = ["tests/components", "tests/model", "tests/fitting/test_stars.py"]


def uncommitted_files():
    listings = ["diff", "--name-only", "HEAD"], ["ls-files", "--others", "--exclude-standard"]
    found = (subprocess.check_output(["git", *words, "-z"], cwd=ROOT, text=True) for words in listings)
    return [Path(name) for listing in found for name in listing.split("\0") if name]


def has_compiled_loops(path):
    text = (ROOT / path).read_text(encoding="utf-8") if path.suffix == ".py" and (ROOT / path).exists() else ""
    return path.parts[0] == "qpfit" and any(f"\n@{name}\n" in text for name in ("jit", "inline", "allocating"))


def tests_for(path):
    """Return those that mirror a file, or all if none does."""
    if path.suffix == ".md":
        return ["tests/test_documentation.py", "tests/report/test_findings.py"]
    if path.parts[0] not in ("qpfit", "tests", "data"):
        return []
    if has_compiled_loops(path):
        return USERS_OF_COMPILED_LOOPS
    if path.name.startswith("test_"):
        return [str(path)] * (ROOT / path).exists()
    mirror = ROOT.joinpath("tests", *path.parts[1:])
    return [str(next(folder for folder in mirror.parents if any(folder.glob("test_*.py"))).relative_to(ROOT))]


def pytest(*words):
    status = subprocess.run([*PYTEST, *words], cwd=ROOT).returncode
    if status not in (0, NO_TESTS):
        sys.exit(status)


def main():
    changed, has_record = uncommitted_files(), (ROOT / ".testmondata").exists()
    unseen = [path for path in changed if not has_record or path.suffix != ".py" or has_compiled_loops(path)]
    if by_path := sorted({tests for path in unseen for tests in tests_for(path)}):
        print(f"Chosen by path: {', '.join(by_path)}")
        pytest(*["tests"] if "tests" in by_path else by_path)
    if has_record or not changed:
        pytest("--testmon-forceselect")
    else:
        print("Other tests may be affected too. To select them all, run this once with no uncommitted change.")


if __name__ == "__main__":
    main()
