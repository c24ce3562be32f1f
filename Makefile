# Every target installs what it needs into VENV. For another Python: make test PYTHON=python3.13 VENV=.venv13
PYTHON ?= python3
VENV ?= .venv
# DATA is a folder of measured data for `make reports`. ARGS goes to the target's main command.
DATA ?=
ARGS ?=

PY := "$(VENV)/bin/python"
INSTALL := $(PY) -m pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict
PACKAGES := api compiler core integrators methods estimation experiments
SOURCES := $(sort $(shell find $(PACKAGES) -name '*.py' -o -name '*.jinja' -o -name py.typed))
VERSION := -c 'import sys; print("%d.%d" % sys.version_info[:2])'

.PHONY: help demo test lint bench reports install venv FORCE
.NOTPARALLEL:

help:
	@echo "make demo      compare derivative methods on Robertson's problem, into out/demo"
	@echo "make test      run the tests"
	@echo "make lint      check style and types"
	@echo "make bench     race other libraries"
	@echo "make reports   reproduce the papers, into reports/ (DATA=folder adds the measured data)"
	@echo "make install   only create the environment, $(VENV)"

demo: install
	$(PY) -m odesens compare robertson --quick --out out/demo $(ARGS)

test: install-test
	$(PY) -m pytest -n 2 --dist loadfile $(ARGS)

lint: install-test install-lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy -p odesens

bench: install-bench
	$(PY) -m benchmarks $(ARGS)

reports: install
	$(PY) -m odesens reproduce --out reports $(if $(DATA),--data "$(DATA)") $(ARGS)

# A strict editable install is a tree of links under build/, so a new or deleted file needs it again.
install: venv
	@state="$$({ echo "$(CURDIR)" $(SOURCES); cat pyproject.toml constraints.txt; } | cksum)"; \
	if [ "$$state" != "$$(cat "$(VENV)/.installed" 2>/dev/null)" ] || ! ls -d build/__editable__* >/dev/null 2>&1; then \
		echo "Installing odesens into $(VENV)"; \
		$(INSTALL) -c constraints.txt -e . && echo "$$state" > "$(VENV)/.installed"; \
	fi

install-%: install FORCE
	@state="$$(cat pyproject.toml constraints.txt | cksum)"; \
	if [ "$$state" != "$$(cat "$(VENV)/.installed-$*" 2>/dev/null)" ]; then \
		echo "Installing the $* tools into $(VENV)"; \
		$(INSTALL) -c constraints.txt -e '.[$*]' && echo "$$state" > "$(VENV)/.installed-$*"; \
	fi

venv:
	@if ! $(PY) -c 'import pip' 2>/dev/null; then \
		$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("odesens needs Python 3.11 or newer; name one with PYTHON=")' \
		&& $(PYTHON) -m venv "$(VENV)"; \
	elif [ "$(origin PYTHON)" = "command line" ] && [ "$$($(PYTHON) $(VERSION))" != "$$($(PY) $(VERSION))" ]; then \
		echo "$(VENV) holds Python $$($(PY) $(VERSION)); remove it, or name another folder with VENV=" >&2; exit 1; \
	fi
