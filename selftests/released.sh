#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What the last release stored still opens, and what scripts used of it is still there.
#
# machines: replace
# shellcheck source=selftests/released_lib.sh
. "$(dirname "$0")/released_lib.sh"

cp -r "$RELEASED/root/." /

applies_the_configuration() {
	need_our_driver
	nvme-qos apply
	expect policy "$(get_qos policy)" = time
	expect "high's target" "$(get_qos high/latency_target_us)" = 500000
	# An export leaves out what is the default, which that policy was not in the release.
	nvme-qos export "$DISK" | diff - <(grep -vx 'policy = "time"' /etc/nvme-qos.toml)
}

plans_from_the_profile() {
	need_our_driver
	reports '.fits and any(.promises[]; .tenant == "medium:min=20iops")' admit "$DISK" low:min=10iops
}

starts_the_pool() {
	local volume
	need_our_driver
	# An earlier test may have left a pool of the same name there.
	dd if=/dev/zero of="/dev/$(drive_disks 1)" bs=1M count=2 oflag=direct status=none
	zcat "$RELEASED/pool.img.gz" | dd of="$DEV" bs=1M iflag=fullblock oflag=direct conv=fsync status=none
	nvme-qos pool start tank
	for volume in db logs; do
		volume_data $volume >"$SCRATCH/data"
		cmp -n "$(stat -c %s "$SCRATCH/data")" "$SCRATCH/data" /dev/tank/$volume
	done
	reads_in_class db 0 high
	reads_in_class logs 0 low
}

knows_the_drive() {
	need_our_driver
	reports 'map(.persistent) == [true, false]' list
}

keeps_the_interface() {
	need_our_driver
	describe_interface >"$SCRATCH/interface"
	expect "what is gone" "$(LC_ALL=C comm -23 "$RELEASED/interface" "$SCRATCH/interface")" = ''
}

check "its configuration applies" applies_the_configuration
check "its calibration profile and its tenants on record are used" plans_from_the_profile
check "its record of a drive is recognised" knows_the_drive
check "its pool starts, with the volumes' data and classes" starts_the_pool
check "its sysfs files, nodes, flags, JSON keys and metrics are all there" keeps_the_interface
check "its pool can be destroyed" destroys_the_pool
rm -rf /etc/nvme-qos.{toml,drives} /var/lib/nvme-qos
