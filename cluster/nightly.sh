#!/bin/bash
# Brings a partitioned store up to date with its input: new, late and corrected files.
# A run that fails is tried again, and goes on where it stopped. Readers keep the last whole state.
# It prints only on failure or with a warning, so cron mails only then. In `crontab -e`:
#
#     30 2 * * * /bin/bash "$HOME/nightly.sh"
#
# Keep paths in this file: cron turns a % in its own line into a line break.
# Cron starts in your home folder, with a bare PATH and none of your shell's variables.

INPUT='/data/days'  # CHANGE: a folder or a glob, or a Delta table
STORE='/data/features.zarr'  # CHANGE
OPTIONS=(--prepare --keep 'id,label' --n-features 1024)  # CHANGE: see srff-dask featurize --help
LOG='/data/features.log'  # CHANGE: outside INPUT and STORE
SRFF_DASK='/opt/srff/bin/srff-dask'  # CHANGE: its full path
TRIES=3  # CHANGE
PAUSE=300  # CHANGE: the seconds between tries, in which a file that is being copied can arrive

date >>"$LOG" || exit
first_line=$(($(wc -l <"$LOG") + 1))
for ((try = 1; ; try++)); do
    "$SRFF_DASK" featurize --partitioned "${OPTIONS[@]}" -- "$INPUT" "$STORE" >>"$LOG" 2>&1
    status=$?
    # Status 2 is wrong usage, which no second try mends.
    ((status == 0 || status == 2 || try >= TRIES)) && break
    sleep "$PAUSE"
done
tail -n "+$first_line" -- "$LOG" | grep '^Warning:' | sort -u >&2
if ((status != 0)); then
    printf 'srff-dask failed with status %d, at try %d. The end of %s:\n' "$status" "$try" "$LOG" >&2
    tail -n 5 -- "$LOG" >&2
fi
exit "$status"
