# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Runs one row of tools/bench/workloads. Needs tools/vm/guest.sh and `set -e`.

# shellcheck source=tools/bench/guest/scenario.sh
. /src/tools/bench/guest/scenario.sh

# So fast that iocost accounts for every request and delays none.
UNLIMITED_IOPS=10000000
# Until the partition scan no longer counts as a tenant. Idle guest time costs nothing.
SETTLE_SECONDS=3

# spawn_readers DISK COUNT IONICE_CLASS: prints their process ids.
spawn_readers() (
	local reader self=$BASHPID
	ionice -c "$3" -p "$self"
	chrt --fifo --reset-on-fork --pid 2 "$self"
	for ((reader = 0; reader < $2; reader++)); do
		busybox dd if="/dev/$1" of=/dev/null bs=4k skip=$((reader * 4096)) iflag=direct >&2 &
		echo "$!"
	done
)

# start_readers DISK COUNT
start_readers() {
	local reader
	# Else those that run already would take the CPU from those that are starting.
	throttle 0 100
	{ spawn_readers "$1" $(($2 / 2)) 1 && spawn_readers "$1" $(($2 / 2)) 3; } >/tmp/readers
	mapfile -t tenant_pids </tmp/readers
	for reader in "${tenant_pids[@]}"; do
		wait_for 60 test -b "/proc/$reader/fd/0"
	done
	throttle 0 0
}

disk_is_closed() {
	local reader
	for reader in "${tenant_pids[@]}"; do
		[ ! -e "/proc/$reader/fd/0" ] || return 1
	done
}

stop_readers() {
	kill "${tenant_pids[@]}"
	wait_for 60 disk_is_closed
}

# under_workload CONTENDER ROW COMMAND...: COMMAND finds the row in $target and $tenants.
under_workload() {
	local entry setting target tenants disk batch=16 stop=stop_tenants
	entry=$(table_entry workloads "$2")
	# shellcheck disable=SC2034
	read -r setting target tenants <<<"$entry"
	use_contender "$1" poll_queues=1
	case $1 in
	nvme-qos) [ "$setting" = - ] || echo "${setting#*=}" >"/sys/block/$disk/device/qos/${setting%=*}" ;;
	iocost) configure_iocost "$disk" "$(iocost_model $UNLIMITED_IOPS $UNLIMITED_IOPS)" "min=100 max=100" ;;
	esac
	pause $SETTLE_SECONDS

	if [[ $tenants == readers=* ]]; then
		start_readers "$disk" "${tenants#*=}"
		stop=stop_readers
	else
		[[ $tenants != *iodepth=1 ]] || batch=1
		start_tenants "$disk" "$tenants" 1 --gtod_reduce=1 --lat_percentiles=0 \
			--iodepth_batch_{submit,complete_min,complete_max}=$batch
	fi
	pause 0.1
	"${@:3}"
	"$stop"
}

# With one CPU, the measuring would otherwise wait its turn behind the tenants.
chrt --fifo --pid 2 $$
