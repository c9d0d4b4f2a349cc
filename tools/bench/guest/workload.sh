# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Runs one row of tools/bench/workloads. Needs tools/vm/guest.sh and `set -e`.

# shellcheck source=tools/bench/tables.sh
. /src/tools/bench/tables.sh
# shellcheck source=tools/bench/guest/tenants.sh
. "$BENCH/guest/tenants.sh"
# shellcheck source=tools/bench/guest/contenders.sh
. "$BENCH/guest/contenders.sh"

# Until the partition scan no longer counts as a tenant. Idle guest time costs nothing.
SETTLE_SECONDS=3
# With one request in the drive the CPU goes idle for each, as it would for a real one.
# Unthrottled, whether it does would depend on the host's timing.
SHALLOW_IOPS=2000
SHALLOW_SECONDS=1
# Guest time: a busy second is 10^9 instructions.
BUSY_SECONDS=0.03

# configure_iocost DISK: for a drive so fast that it accounts for every request and delays none.
configure_iocost() {
	local device iops=10000000
	device=$(<"/sys/block/$1/dev")
	echo "$device ctrl=user model=linear" {r,w}bps=$((iops * 4096)) {r,w}{seq,rand}iops=$iops \
		>/sys/fs/cgroup/io.cost.model
	echo "$device enable=1 ctrl=user min=100 max=100" >/sys/fs/cgroup/io.cost.qos
}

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

# start_readers DISK COUNT IONICE_CLASS IONICE_CLASS: half have each.
start_readers() {
	local reader
	# Else those that run already would take the CPU from those that are starting.
	throttle 0 100
	{ spawn_readers "$1" $(($2 / 2)) "$3" && spawn_readers "$1" $(($2 / 2)) "$4"; } >/tmp/readers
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

# start_direct DISK DEPTH
start_direct() {
	echo 1 >"/sys/block/$1/device/qos/direct_access"
	echo 0 >"/sys/block/$1/device/qos/direct_users"
	chrt --other 0 /src/build/nvme-qos bench --direct --depth "$2" --time 120s "/dev/$1" >&2 &
	tenant_pids=("$!")
	wait_for 60 grep -qs nvme_qos_direct "/proc/$!/maps"
}

stop_direct() {
	kill "${tenant_pids[@]}"
	wait "${tenant_pids[@]}" || true
}

# under_workload CONTENDER ROW COMMAND...: COMMAND finds in $sample_seconds how long
# some 30 million instructions take.
under_workload() {
	local entry settings setting tenants sample_seconds disk batch=16 stop=stop_tenants
	entry=$(table_entry workloads "$2")
	read -r settings _ tenants <<<"$entry"
	use_contender "$1" poll_queues=1
	nested=''
	for setting in ${settings//,/ }; do
		# shellcheck disable=SC2034  # For start_tenant.
		case $1,$setting in
		*,nested) nested=1 ;;
		nvme-qos,*=*) echo "${setting#*=}" >"/sys/block/$disk/device/qos/${setting%=*}" ;;
		elevator,*=*) echo "${setting#*=}" >"/sys/block/$disk/queue/iosched/${setting%=*}" ;;
		esac
	done
	[ "$1" != iocost ] || configure_iocost "$disk"
	pause $SETTLE_SECONDS

	if [[ $tenants == readers=* ]]; then
		start_readers "$disk" "${tenants#*=}" 1 3
		stop=stop_readers
	elif [[ $tenants == direct=* ]]; then
		start_direct "$disk" "${tenants#*=}"
		stop=stop_direct
	else
		[[ $tenants != *iodepth=1 ]] || batch=1
		start_tenants "$disk" "$tenants" 1 --gtod_reduce=1 --lat_percentiles=0 \
			--iodepth_batch_{submit,complete_min,complete_max}=$batch
	fi
	# shellcheck disable=SC2034
	sample_seconds=$BUSY_SECONDS
	# shellcheck disable=SC2034
	if [[ $tenants == *iodepth=1 || $tenants == readers=* ]]; then
		throttle 0 $SHALLOW_IOPS
		sample_seconds=$SHALLOW_SECONDS
		pause 0.2
	fi
	pause 0.1
	"${@:3}"
	throttle 0 0
	"$stop"
}

# With one CPU, the measuring would otherwise wait its turn behind the tenants.
chrt --fifo --pid 2 $$
