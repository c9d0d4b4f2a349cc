# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Reads the tables beside this file: one entry a line, named by its first word.

BENCH=$(dirname "${BASH_SOURCE[0]}")

# table_entry TABLE NAME: the rest of NAME's line.
table_entry() {
	local name rest
	while read -r name rest; do
		[ "$name" = "$2" ] || continue
		echo "$rest"
		return
	done <"$BENCH/$1"
	echo "tools/bench/$1 has no '$2'" >&2
	return 1
}

table_names() {
	awk '/^[^#]/ { print $1 }' "$BENCH/$1"
}
