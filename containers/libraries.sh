#!/bin/sh
# Installs what tomocal needs into /opt/venv. $1 may name a build of torch, such as cu126 or cpu.
set -eu

python -m venv /opt/venv
# Unlike pip, uv installs a project's dependencies without the project, and finds torch's builds.
/opt/venv/bin/pip install --no-cache-dir 'uv>=0.9'
/opt/venv/bin/uv pip install --python /opt/venv --no-cache --compile-bytecode \
    --requirements pyproject.toml --extra cluster --constraints constraints.txt \
    ${1:+--torch-backend="$1"}
/opt/venv/bin/pip uninstall --yes uv
