PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
# A few minutes of tests that use every dependency. None of them starts Ray.
QUICK := tests/io tests/data tests/evaluation tests/optim tests/selection/test_sisal.py \
	tests/lightning/test_final_fit.py tests/cli/test_commands.py tests/core/test_cluster.py \
	tests/test_hosts.py tests/test_storage.py tests/test_saved_data.py

.PHONY: run test sktime fev docs lowest

# Pass overrides as in: make run ARGS="data.path=load.csv horizon=24"
run: .venv/.run
	$(BIN)/python train.py $(ARGS)

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

# All of sktime's checks. `make test` runs only a few.
sktime: .venv/.test
	$(BIN)/pytest -q -m slow tests/test_sktime.py

fev: .venv-fev/.ready
	.venv-fev/bin/pytest -q tests/test_fev.py

# Builds site/index.html, and fails on a broken link or anchor.
docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Each lower bound in pyproject.toml, unless PINS names another: make lowest PINS=torch==2.13.0
# Old libraries use deprecated names of their own, newer dependencies.
lowest:
	$(PYTHON) -m venv $(LOWEST)
	{ printf '%s\n' $(PINS); grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/'; } \
		| awk -F== '!seen[$$1]++' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --upgrade pip
	$(LOWEST)/bin/python -m pip install --quiet --no-compile -c $(LOWEST)/pins.txt -e ".[test]"
	$(LOWEST)/bin/python train.py hydra.run.dir=$(LOWEST)/run
	$(LOWEST)/bin/pytest -q -W ignore::DeprecationWarning $(QUICK)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/.run

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	touch $@ .venv/.run

# Apart, since fev needs an older fsspec and huggingface_hub than the pretrained member's pins.
.venv-fev/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-fev
	grep -vE '^(fsspec|huggingface_hub)=' constraints.txt > .venv-fev/pins.txt
	.venv-fev/bin/python -m pip install --quiet -c .venv-fev/pins.txt -e ".[fev]" hypothesis pytest
	touch $@
