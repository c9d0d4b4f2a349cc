# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Instructions per request of drive 0, under -icount. Needs tools/vm/guest.sh.

INTERVALS=5

# The replies wait in the port, so a sample costs the guest one write.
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

# shellcheck disable=SC2016,SC2034  # The variables are jq's.
MEDIAN_PER_REQUEST='
	map(.return) | (map(objects | .icount)) as $instructions
	| (map(arrays | .[0].stats | .rd_operations + .wr_operations)) as $requests
	| [range(1; $requests | length)
		| ($instructions[.] - $instructions[. - 1]) / ($requests[.] - $requests[. - 1])]
	| sort | .[length / 2 | floor] | round'
