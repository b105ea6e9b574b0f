name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        # 3.11 resolves to JAX 0.10, and 3.13 to the newest.
        include:
          - { python: "3.11", check: .ci/run }
          - { python: "3.13", check: .ci/run --optimised }
          - { python: "3.11", check: .ci/floors }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.check }}
