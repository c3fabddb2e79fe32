PYTHON ?= python3
EXTRAS ?= dev
BIN := .venv/bin

# The folders install under one name. A strict editable install lets mypy and editors see that, but it links
# each file, so it is made again whenever the list of files changes.
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable
SOURCES := $(shell find core classical learned train eval cli -type f -not -path '*/__pycache__/*' | sort)
STAMP := .venv/installed-$(firstword $(shell (echo $(SOURCES) $(EXTRAS); cat pyproject.toml) | cksum))

.PHONY: report test

report: $(STAMP)
	$(BIN)/ratelab compare $(ARGS)

test: $(STAMP)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p ratelab
	$(BIN)/pytest $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(STAMP): | $(BIN)/python
	$(INSTALL) .
	touch $@

$(STAMP)-dev: | $(BIN)/python
	$(INSTALL) '.[$(EXTRAS)]'
	touch $@ $(STAMP)
