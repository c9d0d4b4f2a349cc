#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Competing tenants get their due shares of a slow drive, counted by the drive.
#
# The simulator holds the scheduler to every row of the benchmark. These rows show
# that the driver gives it what it needs.
#
# machines: isolation qemu
# alone: yes
# long: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# shellcheck source=tools/bench/guest/tenants.sh
. /src/tools/bench/guest/tenants.sh

use_drive 1

# Each prints a line for each slice of the disk, with the bytes read there during the sample.
count_on_qemu() {
	traced pci_nvme_read pause "$SAMPLE_SECONDS" | awk -v slice=$((SLICE_MIB * 2048)) '
		/pci_nvme_read / { bytes[int(strtonum($NF) / slice)] += $(NF - 2) }
		END { for (i = 0; i < 16; i++) print bytes[i] + 0 }'
}

count_on_emu() {
	{ emu "$DRIVE" stats && pause "$SAMPLE_SECONDS" && emu "$DRIVE" stats; } >"$SCRATCH/stats"
	jq -s 'map(.namespaces[0].slice_bytes) | transpose[] | .[1] - .[0]' "$SCRATCH/stats"
}

# gets_due_shares TENANT...: each is within 5% of its due share.
gets_due_shares() {
	local tenants=("$@") dues=() bytes index due all_dues=0 all_bytes=0 share is_fair=yes
	need_our_driver
	[ "$(drive_kind "$DRIVE")" != emu ] || slow_drive 3
	start_tenants "$DISK" "$*" 1
	await_spare_cpu
	pause 2
	"count_on_$(drive_kind "$DRIVE")" >"$SCRATCH/bytes"
	stop_tenants

	mapfile -t bytes <"$SCRATCH/bytes"
	for index in "${!tenants[@]}"; do
		IFS=, read -r _ "dues[index]" _ <<<"${tenants[index]}"
		all_dues=$((all_dues + dues[index])) all_bytes=$((all_bytes + bytes[index]))
	done
	for index in "${!tenants[@]}"; do
		due=$((100000 * dues[index] / all_dues)) share=$((100000 * bytes[index] / all_bytes))
		note "${tenants[index]}: $((share / 100)) bytes in a thousand, due $((due / 100))"
		((share * 100 >= due * 95 && share * 100 <= due * 105)) || is_fair=no
	done
	[ $is_fair = no ] || return 0
	skip_if_slow
	fail "a tenant is further from its due share than the bar allows"
}

follows_new_weights() {
	with_qos high/weight 8
	with_qos low/weight 32
	gets_due_shares high,1,cpus_allowed=0 low,4,cpus_allowed=1
}

check "three classes get their due shares" gets_due_shares high,4 unset,2 low,1
check "shares follow the weights" follows_new_weights
