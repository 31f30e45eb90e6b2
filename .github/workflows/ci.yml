name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the install check clones this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.12
            3.11
      # Each environment would otherwise fetch several GB of CUDA.
      - run: |
          for torch in "$(grep '^torch==' constraints.txt)" "torch==2.11"; do
            pip download --no-deps -d "$RUNNER_TEMP/wheels" \
              --index-url https://download.pytorch.org/whl/cpu "$torch"
          done
      - run: PIP_FIND_LINKS="$RUNNER_TEMP/wheels" bash .ci/run

  # The torch that macOS and Windows get by default is the CPU build.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install -c constraints.txt -e ".[dev]"
      - run: pytest -q -n auto
