PYTHON ?= python3
BIN := .venv/bin
# glibc would hand each large array back to the system, and fetch it again page by page.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824
# The tests start many processes, and in containers Python is often told to keep no bytecode.
TESTING := PYTHONDONTWRITEBYTECODE= $(KEEP_MEMORY) $(BIN)/python

.PHONY: demo test test-slow test-changed lint notebooks docs

demo: .venv/installed-base
	$(BIN)/qpfit fit data/merger_particles.npy --anisotropy free --rmin 0.08 --rmax 3 -o out/demo

test test-slow: .venv/installed-test
	$(TESTING) -m pytest -q -n 2 --dist worksteal -m "$(if $(filter test,$@),not )slow"

test-changed: .venv/installed-test
	$(TESTING) tests/run_changed.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qpfit

# Runs the notebooks into OUTPUT. With OUTPUT=notebooks it refreshes their committed figures.
OUTPUT ?= out/notebooks
notebooks: .venv/installed-dev
	$(BIN)/python notebooks/run.py $(OUTPUT)

# The site goes to out/site. A broken link fails the build; `make test` runs the examples.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx -q -W --keep-going -E -d out/doctrees docs out/site

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e "$(if $(filter base,$*),.,.[$*])"
	touch $@
