# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Instructions per request of drive 0, under -icount. Needs tools/vm/guest.sh.

INTERVALS=5

# Prints QEMU's replies, one a line. They wait in the port, so a sample costs one write.
# shellcheck disable=SC2154  # The caller sets $sample_seconds.
sample_instructions() {
	local port sample
	qmp query-status >/dev/null
	exec {port}<>"$(</run/port-monitor)"
	for ((sample = 0; sample <= INTERVALS; sample++)); do
		[ "$sample" = 0 ] || pause "$sample_seconds"
		echo '{"execute":"query-replay"}{"execute":"query-blockstats"}' >&"$port"
	done
	timeout 60 grep -m $((2 * (INTERVALS + 1))) -E '"icount"|"rd_operations"' <&"$port"
	exec {port}>&-
}
