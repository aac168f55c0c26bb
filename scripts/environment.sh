# Sourced by the other scripts. `use_environment EXTRAS` puts a Python with rdsrebin and those extras on the PATH.
#
# The environment is .venv in the checkout, or the folder that RDSREBIN_VENV names. It is made on first use, from
# $PYTHON or the first Python 3.11 or later that is found, and brought up to date when pyproject.toml changes.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local name
    for name in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "rdsrebin needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

use_environment() {
    local extras=${1:-} venv=${RDSREBIN_VENV:-$root/.venv} python wanted part stale=0
    if [[ ! -x $venv/bin/pip ]]; then
        python=$(find_python)
        echo "Making a Python environment in $venv" >&2
        "$python" -m venv "$venv"
    fi
    wanted="$root $(cksum <"$root/pyproject.toml")"
    for part in core ${extras//,/ }; do
        [[ $(cat "$venv/installed-$part" 2>/dev/null) == "$wanted" ]] || stale=1
    done
    if ((stale)); then
        echo "Installing rdsrebin${extras:+[$extras]} and what it needs" >&2
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${extras:+[$extras]}")
        "$venv/bin/python" -m compileall -q "$root/rdsrebin"
        for part in core ${extras//,/ }; do
            echo "$wanted" >"$venv/installed-$part"
        done
    fi
    PATH=$(cd "$venv/bin" && pwd):$PATH
}
