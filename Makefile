PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs test-long test-lowest test-install

demo: $(VENV)/.plot $(VENV)/.mne
	$(BIN)/xfme demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# The generated suites, with more examples and new ones in each run.
test-long: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal --hypothesis-profile long tests/generated

# The tests again, on the oldest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt -e ".[test]"
	.venv-lowest/bin/python -m pytest -n auto --dist worksteal

# The demo outside the checkout and without extras, from a wheel and from the last commit.
test-install:
	PYTHON=$(PYTHON) bash .ci/install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed. Compiling every module would double the time, so
# Python compiles those that it imports.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.plot $(VENV)/.mne $(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.test)
