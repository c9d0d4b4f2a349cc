#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Commands that change a pool are stopped where that is worst. No write is lost, no
# volume shows earlier data, and one command finishes the job. pool_sweep.sh has every step.
#
# machines: replace
# timeout: 900
# shellcheck source=selftests/pool_trial_lib.sh
. "$(dirname "$0")/pool_trial_lib.sh"

spares_partitions() {
	local name output
	prepare create
	use_drive 0
	printf 'label: gpt\n,8M\n,\n' | sfdisk --quiet --wipe always "$DEV"
	mkswap --quiet --label precious "${DEV}p1"
	cp -a "${DEV}p2" "/dev/${DISK}copy"
	defer rm "/dev/${DISK}copy"
	for name in "${DEV}p2" "/dev/${DISK}copy"; do
		expect_error "is a partition" nvme-qos pool create tank "$name" --yes
	done
	expect_error "is a partition" /src/tools/bench/drive "${DEV}p2" --overwrite any
	output=$(nvme-qos pool create tank "$DEV" --yes 2>&1)
	[[ $output == *"${DISK}p1, 8"*"swap 'precious'"*"${DISK}p2"* ]] || fail "$output"
}

holds_low_reads() {
	[ "$(class_stat low held)" != 0 ]
}

# Under this cap the reads would take an hour, so a pause that waits for them never ends.
start_capped_read() {
	use_drive 1
	set_qos low/max_bps 1024
	# The first goes at once, and the second waits until that is paid for.
	dd if=/dev/tank/keep1 of=/dev/null bs=2M count=2 iflag=direct status=none &
	spared_pids+=($!)
	wait_for 30 holds_low_reads
}

expect_cap() {
	use_drive 1
	expect "the policy and the cap" "$(get_qos policy) $(get_qos low/max_bps)" = "$1 1024"
}

# Lets the readers end.
remove_cap() {
	use_drive 1
	set_qos low/max_bps 0
	set_qos policy time
	wait
}

pause_ignores_caps() {
	need_our_driver
	defer remove_cap
	use_drive 1
	set_qos policy wrr
	start_capped_read
	stop_at 'dm-suspend *' 'send_signal KILL' nvme-qos upgrade "$KO"
	timeout --signal KILL $((60 * SLOWNESS)) nvme-qos upgrade
	expect_cap wrr

	start_capped_read
	timeout --signal KILL $((60 * SLOWNESS)) nvme-qos unbind "${ADDRESSES[1]}"
	printf '[low]\nmax_bandwidth = "1KiB/s"\n' >/etc/nvme-qos.toml
	defer rm /etc/nvme-qos.toml
	stop_at 'dm-resume tank-keep1' 'send_signal KILL' nvme-qos bind "${ADDRESSES[1]}"
	nvme-qos upgrade
	expect_cap time
}

check "a partition's name destroys nothing, and a drive's lists what goes" spares_partitions
check "the drives are cleared" prepare create
check "pool create is killed as LVM commits the group" trial create kill 'write /dev/mapper/*#16'
check "pool create is interrupted between its drives" trial create signal 'dm-create *'
check "pool create loses a drive there" trial create death1 'dm-create *'
check "pool create outlasts a power cut at its end" trial create power exit
check "a pool is made" prepare add
check "pool add loses power with its drive labelled" trial add power 'dm-create *'
check "a drive is added" prepare volume
check "volume create loses power as it erases" trial volume power 'erase *'
check "volume create is killed with half a mapping" trial volume kill 'dm-load*'
check "volume create is interrupted as LVM releases the volume" trial volume signal 'write /dev/mapper/*#7'
check "volume create loses its drive, which returns" trial volume death1 'erase *'
check "so it does just as LVM releases the volume" trial volume death1 'dm-remove tank-new-erasing'
check "upgrade loses a drive between the modules" trial upgrade death1 'insmod*'
check "upgrade is interrupted there" trial upgrade signal 'insmod*'
check "upgrade loses power there" trial upgrade power 'insmod*'
check "no cap holds up a pause, and caps return after a kill" pause_ignores_caps
check "nothing is left" leaves_nothing
