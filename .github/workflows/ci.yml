name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    name: ${{ matrix.command }}
    strategy:
      fail-fast: false
      matrix:
        command: [.ci/run, cargo xtask compat]
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      # xtask installs its tools and the guests' kernels from Debian 12.
      image: rust:1.95-bookworm
      # The tests make network namespaces and load BPF programs. The init reaps their orphans.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
        with:
          # The compatibility checks build the released commit.
          fetch-depth: 0
          persist-credentials: false
      - name: Let git read a checkout that belongs to the runner's user
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: ${{ matrix.command }}
