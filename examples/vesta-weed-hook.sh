#!/bin/sh
# A hook for Vesta's weeder, which passes its keep list and keep time in the two VWEED_ variables.
# --only sid confines the weed to shortids: Vesta's list says nothing of what was published.
set -eu

exec peercache weed --only sid \
  --keep "$VWEED_KEEP_FILE" \
  --keep-time "$VWEED_KEEP_TIME" \
  --tracker "${PEERCACHE_TRACKER:-localhost:7420}" \
  --token-file "${PEERCACHE_TOKEN_FILE:-/var/lib/peercache-tracker/tokens/admin.token}"
