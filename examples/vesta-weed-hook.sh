#!/bin/sh
# A hook for the weeder of the Vesta build system, which passes its keep list and keep time in the VWEED_ variables.
# --only sid limits the weed to shortids, because Vesta's list does not cover files published through peercache.
set -eu

exec peercache weed --only sid \
  --keep "$VWEED_KEEP_FILE" \
  --keep-time "$VWEED_KEEP_TIME" \
  --tracker "${PEERCACHE_TRACKER:-localhost:7420}" \
  --token-file "${PEERCACHE_TOKEN_FILE:-/var/lib/peercache-tracker/tokens/admin.token}"
