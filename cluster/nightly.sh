#!/bin/bash
# Appends the day's new rows to a store, and finishes whatever an earlier night left undone.
# It prints only on failure, so cron mails only then. In `crontab -e`:
#
#     30 2 * * * /bin/bash "$HOME/nightly.sh"
#
# Keep paths in this file: cron turns a % in its own line into a line break.
# Cron starts in your home folder, with a bare PATH and none of your shell's variables.

INPUT='/data/days'  # CHANGE: a growing file, or a folder whose new files sort last
STORE='/data/features.zarr'  # CHANGE
OPTIONS=(--n-features 1024)  # CHANGE: see srff-dask featurize --help
LOG='/data/features.log'  # CHANGE: outside INPUT and STORE
SRFF_DASK='/opt/srff/bin/srff-dask'  # CHANGE: its full path

date >>"$LOG" || exit
"$SRFF_DASK" featurize "${OPTIONS[@]}" -- "$INPUT" "$STORE" >>"$LOG" 2>&1
status=$?
if ((status != 0)); then
    printf 'srff-dask failed with status %d. The end of %s:\n' "$status" "$LOG" >&2
    tail -n 5 -- "$LOG" >&2
fi
exit "$status"
