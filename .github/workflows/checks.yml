# Runs each default nox session as a job of its own. The list comes from noxfile.py.
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  MPLBACKEND: Agg
  PIP_DISABLE_PIP_VERSION_CHECK: "1"
  PIP_PROGRESS_BAR: "off"

jobs:
  list:
    runs-on: ubuntu-latest
    outputs:
      sessions: ${{ steps.nox.outputs.sessions }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install nox
      - id: nox
        shell: bash
        run: |
          sessions=$(nox --list --json | jq --compact-output 'map(.session)')
          echo "sessions=$sessions" >> "$GITHUB_OUTPUT"

  nox:
    name: ${{ matrix.session }}
    needs: list
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        session: ${{ fromJSON(needs.list.outputs.sessions) }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install nox
      # PyPI's build for Linux brings gigabytes of CUDA libraries, and the runners have no GPU.
      - name: Prefer the CPU build of PyTorch
        if: matrix.session == 'tests(torch)' || matrix.session == 'agreement'
        run: echo "PIP_EXTRA_INDEX_URL=https://download.pytorch.org/whl/cpu" >> "$GITHUB_ENV"
      - run: nox --session "$SESSION"
        env:
          SESSION: ${{ matrix.session }}
