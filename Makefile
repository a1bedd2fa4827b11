PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks docs

demo: .venv/installed-base
	$(BIN)/qpfit fit data/merger_particles.npy --anisotropy free --rmin 0.08 --rmax 3 -o out/demo

# The tests start many processes, and in containers Python is often told to keep no bytecode.
test test-slow: .venv/installed-test
	$(BIN)/python -m compileall -q qpfit
	$(BIN)/python -m pytest -q -n 2 -m "$(if $(filter test,$@),not )slow"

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
