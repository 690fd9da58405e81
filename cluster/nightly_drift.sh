#!/bin/bash
# Compares yesterday's rows with a reference. It prints only on an unusual day or a failure, so cron
# mails only then. In `crontab -e`:
#
#     30 3 * * * /bin/bash "$HOME/nightly_drift.sh"
#
# Make the reference once, from rows that you trust, such as the training set. It learns how far
# their own days stray, so they should span a year if there are seasons. Add --model if you have one.
#
#     srff-dask reference training.parquet /data/reference.npz --by sold --every 1D
#
# Keep paths in this file: cron turns a % in its own line into a line break.
# Cron starts in your home folder, with a bare PATH and none of your shell's variables.

DAY=$(date -d yesterday +%F 2>/dev/null || date -v-1d +%F) # GNU date, then BSD's
REFERENCE='/data/reference.npz'  # CHANGE
CURRENT="/data/days/$DAY.parquet"  # CHANGE
OPTIONS=(--fail-unusual)  # CHANGE: for a reference without --by, use --fail-at 0.002 --min-score 0.1
REPORTS='/data/drift'  # CHANGE: a folder for each night's report and plot
SRFF_DASK='/opt/srff/bin/srff-dask'  # CHANGE: its full path; plots need the plot extra

mkdir -p -- "$REPORTS" || exit
report="$REPORTS/$DAY.txt"
"$SRFF_DASK" drift "${OPTIONS[@]}" --plot "$REPORTS/$DAY.png" --no-progress \
    -- "$REFERENCE" "$CURRENT" >"$report" 2>&1
status=$?
if ((status == 3)); then
    printf 'The rows of %s have drifted. The plot is %s\n' "$DAY" "$REPORTS/$DAY.png" >&2
elif ((status != 0)); then
    printf 'srff-dask failed with status %d.\n' "$status" >&2
fi
((status == 0)) || cat -- "$report" >&2
exit "$status"
