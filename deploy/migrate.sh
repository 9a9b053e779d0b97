#!/bin/sh
# Brings the schema up to this release. The file given becomes the first configuration, and is
# never applied again: from then on the database holds the truth, with operators' changes in it.
set -eu

sor-hub db upgrade
if ! sor-hub config show --diff >/dev/null 2>&1; then
    sor-hub config apply --if-version 0 --comment "the first configuration" "$1"
fi
