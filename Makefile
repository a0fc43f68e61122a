PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test bench weights tune leaderboard reproduce

run: .venv/installed
	$(BIN)/python train.py +exp=zak_hybrid

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n auto --maxprocesses 4

bench: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed

weights: .venv/installed
	$(BIN)/python -m benchmarks.train_fusion
	$(BIN)/python -m benchmarks.train_shipped

# make tune EXP=squint
tune: .venv/installed
	$(BIN)/python -m benchmarks.tune $(if $(EXP),--experiments $(EXP))

leaderboard: .venv/installed
	$(BIN)/python -m benchmarks.leaderboard $(if $(EXP),--experiments $(EXP))

# make reproduce FIGURE=zak_11 FRAMES=4096
reproduce: .venv/installed
	$(BIN)/python -m benchmarks.reproduce $(FIGURE) $(if $(FRAMES),--frames $(FRAMES))

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements.txt
	$(BIN)/pip install -q --no-deps --no-build-isolation -e .
	touch $@
