PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench

demo: .venv/has-package
	$(BIN)/python examples/quickstart.py

test: .venv/has-test
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile
	MLPROJ_KERNELS=numpy $(BIN)/python -m pytest -q tests/kernels/native/test_variants.py \
		tests/mixture/estep/test_passes.py tests/linear/problem/test_tuned_path.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(BIN)/python docs/site/build.py

bench: .venv/has-bench
	$(BIN)/python benchmarks/fits.py

.venv/has-package: pyproject.toml setup.py mlproj/_version.py $(wildcard mlproj/_kernels/native/_native*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/has-test .venv/has-lint .venv/has-docs .venv/has-bench: .venv/has-%: .venv/has-package
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
