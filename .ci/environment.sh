# Sourced by the checks: a new environment that lasts for the run. PYTHON picks the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

environment=$(mktemp -d)
trap 'rm -rf "$environment"' EXIT
"${PYTHON:-python3}" -m venv "$environment"
source "$environment/bin/activate"

# Only the modules that get imported are compiled, and each just once.
unset PYTHONDONTWRITEBYTECODE
# The tests' workers fill the cores, where BLAS's own threads would only spin.
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

# uv is far quicker, but knows nothing of a mirror that only pip is set up for.
install_packages() {
    { pip install --quiet uv && uv pip install --quiet "$@"; } ||
        pip install --quiet --no-compile "$@"
}
