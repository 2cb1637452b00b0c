# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test properties lint typecheck verify regenerate bench calibration work-precision

demo: $(VENV)/.plot
	$(RUN) examples/demo.py output
	$(RUN) examples/dosing.py output

test: $(VENV)/.test
	$(RUN) -m pytest --numprocesses auto --maxprocesses 8

properties: $(VENV)/.test
	PLMM_CASES=10000 $(RUN) -m pytest --numprocesses auto tests/tracing/test_generated_functions.py tests/switches/test_forcing.py
	$(RUN) tests/kinked_models.py 10000

lint: $(VENV)/.test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .

# mypy cannot follow setuptools' package-dir, so it gets the installed layout as links.
typecheck: $(VENV)/.test
	rm -rf build/typing && mkdir -p build/typing/plmm
	ln -s "$(CURDIR)"/runtime/* "$(CURDIR)"/derive "$(CURDIR)"/templates "$(CURDIR)"/generated build/typing/plmm
	cd build/typing && "$(abspath $(RUN))" -m mypy --config-file ../../pyproject.toml -p plmm

verify: $(VENV)/.core
	$(RUN) -m plmm.derive --verify

regenerate: $(VENV)/.core
	$(RUN) -m plmm.derive --regenerate generated

bench: $(VENV)/.bench
	$(RUN) benchmarks/speed.py $(if $(AVX2),--avx2) $(ONLY)

calibration: $(VENV)/.bench
	$(RUN) benchmarks/calibration.py
	$(RUN) benchmarks/stiff_calibration.py
	$(RUN) benchmarks/module_calibration.py
	$(RUN) benchmarks/accuracy.py
	$(RUN) benchmarks/intervals.py
	$(RUN) benchmarks/differences.py

work-precision: $(VENV)/.plot
	$(RUN) benchmarks/work_precision.py output
	$(RUN) benchmarks/stiff_work_precision.py output

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "plmm needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

# The newest llvmlite or heyoka may have no wheel, and their sources need more than pip can supply.
$(VENV)/.core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install --quiet --prefer-binary --editable .
	touch $@

$(VENV)/.plot $(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install --quiet --prefer-binary --editable '.[$*]'
	touch $@ $(VENV)/.core
