#!/bin/sh
# Backs up a stopped tracker's data directory, or restores it into an empty or absent one. Run it as the tracker's user.
#   backup-tracker.sh save DATA FILE
#   backup-tracker.sh restore DATA FILE
set -eu
umask 077 # The archive contains the cluster's secrets.
case "${1-} $#" in
  'save 3')
    # If check prints no report, as when the tracker is running, stop. If it reports damage, back up anyway.
    report=$(peercache check --data "$2") || [ -n "$report" ]
    echo "$report"
    tar -c -f "$3.new" -C "$2" .
    mv "$3.new" "$3"
    ;;
  'restore 3')
    mkdir -p "$2"
    [ -z "$(ls -A "$2")" ] || { echo "$2 is not empty; move what is there away first" >&2; exit 1; }
    tar -x -f "$3" -C "$2"
    echo 'Tokens, bans and refs are as they were at the backup. Repeat any later rotate, ban, ref set or rm.'
    peercache check --data "$2"
    ;;
  *) echo "usage: $0 save|restore DATA FILE" >&2; exit 2 ;;
esac
