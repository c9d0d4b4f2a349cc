#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The module is replaced under a mounted volume, on which fio checks its data.
#
# machines: pools
# timeout: 900
# shellcheck source=selftests/export_lib.sh
. "$(dirname "$0")/export_lib.sh"

JOURNAL=/run/nvme-qos/journal
KO=$SCRATCH/nvme_qos.ko
cp "$VM_KO" "$KO"

# Leaves drive 0 without a driver, and the pool on drive 1.
prepares() {
	need_our_driver
	drive_address 0 >"$PCI_DRIVER/unbind"
	nvme-qos pool create tank "$(drive_address 1)" --yes
	nvme-qos volume create tank/db --size 32M --class low
	mkfs.ext4 -q /dev/tank/db
	mkdir "$SCRATCH/mnt"
}

# under_load COMMAND...
under_load() {
	need_our_driver
	mount /dev/tank/db "$SCRATCH/mnt"
	defer umount "$SCRATCH/mnt"
	# However the case ends, its volume must not stay paused.
	defer eval "[ ! -e $JOURNAL ] || nvme-qos upgrade"
	head -c 4M /dev/zero >"$SCRATCH/mnt/file"
	start_verifying "$SCRATCH/mnt/file"
	"$@"
	keeps_going db
	stop_verifying
	expect "errors of the file system" "$(<"/sys/fs/ext4/$(volume_disk db)/errors_count")" = 0
	reads_in_class db 1 low
}

settings() {
	use_drive 1
	grep -r '' "$QOS" --exclude=stat --exclude='*_now*' -h
	cat "/sys/block/$DISK/queue/io_timeout" /sys/kernel/rcu_expedited
	readlink "/sys/bus/pci/devices/$(drive_address 0)/driver" || true
	cat "/sys/bus/pci/devices/$(drive_address 0)/driver_override"
}

is_paused() {
	local flag
	read -r flag <"$VOLUME/dm/suspended"
	[ "$flag" = 1 ]
}

# Where an upgrade is caught, in the order in which it gets there.
is_at() {
	case $1 in
	0) [ -e $JOURNAL ] ;;
	1) is_paused ;;
	2) [ ! -e "$OLD_DISK" ] ;;
	3) [ ! -e "$PCI_DRIVER" ] ;;
	4) [ ! -e "$OLD_DISK" ] && [ -e "/sys/block/$DISK" ] ;;
	esac
}

# kill_at STAGE: fails if the upgrade was over by then.
kill_at() {
	local pid old OLD_DISK
	use_drive 1
	# What is in this directory goes with the disk, even if a new one takes its name.
	exec {old}<"/sys/block/$DISK"
	OLD_DISK=/proc/self/fd/$old/size
	nvme-qos upgrade "$KO" &
	pid=$!
	until is_at "$1" || [ ! -e "/proc/$pid/exe" ]; do
		pause 0.002
	done
	kill -KILL "$pid" || true
	wait "$pid" || true
	exec {old}<&-
	[ -e $JOURNAL ]
}

upgrades_twenty_times() {
	local before round kills=0 report VOLUME
	VOLUME=/sys/block/$(volume_disk db)
	nvme-qos upgrade "$KO" --param io_timeout=47
	use_drive 1
	expect "the timeout" "$(<"/sys/block/$DISK/queue/io_timeout")" = 47000
	set_qos policy wrr
	set_qos low/weight 3
	set_qos cgroups $'4242 high\n4243 low'
	set_qos direct_users '7 8'
	before=$(settings)
	# So that it gets to kill in time.
	chrt --fifo --reset-on-fork --pid 1 "$BASHPID"
	for ((round = 0; round < 20 || kills < 5; round++)); do
		expect rounds "$round" -lt 60
		if ((round % 2)) && ((kills < 5)) && kill_at "$kills"; then
			kills=$((kills + 1))
			expect_error "run \`nvme-qos upgrade\`" nvme-qos volume list
			nvme-qos upgrade
		else
			report=$(nvme-qos --json upgrade "$KO")
			[[ $report != *'"reset"'* ]] || fail "a controller was reset: $report"
		fi
		keeps_going db
	done
	note "the last pause: $(jq -c '[.pause_ms, .steps[]]' <<<"$report")"
	expect settings "$(settings)" = "$before"
}

# goes_back PARAMETER CAUSE
goes_back() {
	local output
	output=$(nvme-qos upgrade "$KO" --param "$1" 2>&1) && fail "it succeeded with $1"
	[[ $output == *"$2"*"the old module is back" ]] || fail "$output"
	keeps_going db
}

survives_bad_modules() {
	local before
	before=$(settings)
	goes_back io_timeout=0 "the new module did not load"
	goes_back quirks=1b36:0010:unsupported "nvme_qos did not take"
	expect_error "is open in" nvme-qos upgrade "$KO" <"/dev/$(use_drive 1 && echo "${DISK%n*}")"
	expect settings "$(settings)" = "$before"
	reports 'all(.drives[]; .started_by == "reset")' upgrade "$KO" --reset
}

moves_between_drivers() {
	reports '.[0].driver == "nvme"' unbind "$(drive_address 1)"
	keeps_going db
	reports '.driver == "nvme_qos"' bind "$(drive_address 1)"
}

check "a volume is made" prepares
check "20 upgrades, five of them killed, lose no data and no setting" under_load upgrades_twenty_times
check "the old module returns if the new one fails" under_load survives_bad_modules
check "a busy volume moves to the in-tree driver and back" under_load moves_between_drivers
check "a write through an export is durable without a flush" keeps_unflushed_writes db
check "the pool is destroyed" destroys_the_pool
