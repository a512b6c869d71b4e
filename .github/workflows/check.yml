# The README's two commands on each system. .ci/run has the longer checks.
name: check

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    env:
      PYTHON: python
      CI: "false" # The real recordings are not in the repository, so their tests are to skip and not to fail.
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install uv
      - if: runner.os != 'Windows'
        run: |
          tools/biosoc record demo.h5 -d emu --duration 10s
          tools/check
      - if: runner.os == 'Windows'
        shell: cmd
        run: |
          call tools\biosoc record demo.h5 -d emu --duration 10s || exit /b 1
          call tools\check
