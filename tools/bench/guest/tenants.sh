# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Starts and stops the tenants of a row: one fio each, under ionice or in a
# cgroup. Tenant N stays in slice N of the disk, which lets the drive tell the
# tenants apart.
#
# A TENANT is CLASS,DUE[,FIO_OPTION]...: it does direct random 4 KiB reads through
# io_uring at depth 128 unless its options say otherwise. DUE is its part of the
# bytes, for the caller to judge. The class `unset` has no I/O priority.

SLICE_MIB=256
TENANT_DIR=/tmp/tenants
declare -A IONICE_CLASS=([high]=1 [medium]=2 [unset]=0 [low]=3)
declare -A CGROUP_WEIGHT=([high]=320 [medium]=160 [unset]=160 [low]=80)

# Set by use_contender if priorities go by cgroup: the file that takes the weight.
weight_file=''
# Set if tenants are to be in a tree of cgroups even otherwise.
nested=''
tenant_pids=()
declare -A node_of

# start_tenant DISK INDEX TENANT DEPTH_SCALE [FIO_OPTION]...
start_tenant() {
	local fields option node=$1 depth=128 options=("${@:5}") priority group=/sys/fs/cgroup/tenant$2
	IFS=, read -ra fields <<<"$3"
	for option in "${fields[@]:2}"; do
		case $option in
		iodepth=*) depth=${option#*=} ;;
		# All its jobs together weigh about as much with the CPU scheduler as another tenant.
		numjobs=[2-9]) options+=("--$option" --nice=$((2 * (${option#*=} - 1)))) ;;
		ioengine=io_uring_cmd) node=ng${1#nvme} options+=("--$option" --cmd_type=nvme --direct=0) ;;
		*) options+=("--$option") ;;
		esac
	done
	[ "$depth" = 1 ] || depth=$((depth * $4))
	priority=${IONICE_CLASS[${fields[0]}]}
	if [ -n "$weight_file" ]; then
		mkdir -p "$group"
		echo "${CGROUP_WEIGHT[${fields[0]}]}" >"$group/$weight_file"
		priority=0
	elif [ -n "$nested" ]; then
		echo +io >/sys/fs/cgroup/cgroup.subtree_control
		mkdir -p "$group-slice/service"
		echo +io >"$group-slice/cgroup.subtree_control"
		group+=-slice/service
	fi
	(
		[ -z "$weight_file$nested" ] || echo "$BASHPID" >"$group/cgroup.procs"
		cd "$TENANT_DIR" || exit
		# Only fio's supervisor is real time, so that it starts all its jobs at once.
		exec chrt --fifo --reset-on-fork 1 ionice -c "$priority" fio --name="tenant$2" \
			--filename="/dev/$node" --offset=$(($2 * SLICE_MIB))M --size=${SLICE_MIB}M \
			--direct=1 --ioengine=io_uring --rw=randread --iodepth="$depth" --norandommap \
			--randseed="$SRANDOM" --time_based --runtime=1h --disk_util=0 --group_reporting \
			--lat_percentiles=1 --eta=never --output-format=json --output="$2.json" \
			"${options[@]}" >"$2.errors" 2>&1
	) &
	tenant_pids+=("$!")
	node_of[$!]=$node
}

# The latest job of each fio has opened the disk. A fio that died is for stop_tenants to report.
tenants_are_running() {
	local pid jobs fd
	for pid in "${tenant_pids[@]}"; do
		[ -d "/proc/$pid" ] || return 0
		read -ra jobs <"/proc/$pid/task/$pid/children" || true
		[ "${#jobs[@]}" != 0 ] || return 1
		for fd in "/proc/${jobs[-1]}"/fd/*; do
			[ ! "$fd" -ef "/dev/${node_of[$pid]}" ] || continue 2
		done
		return 1
	done
}

# start_tenants DISK 'TENANT...' DEPTH_SCALE [FIO_OPTION]...: returns once all do I/O.
start_tenants() {
	local tenant
	rm -rf "$TENANT_DIR"
	mkdir "$TENANT_DIR"
	tenant_pids=()
	for tenant in $2; do
		start_tenant "$1" "${#tenant_pids[@]}" "$tenant" "${@:3}"
		# fio spins in place of sleeping if another has kept it from the CPU as it started.
		[[ $tenant != *rate_iops=* ]] || wait_for 300 tenants_are_running
	done
	await_tenants
}

# schedule_supervisors POLICY PRIORITY: as chrt takes them.
schedule_supervisors() {
	local pid
	for pid in "${tenant_pids[@]}"; do
		chrt --all-tasks --reset-on-fork "$1" --pid "$2" "$pid" 2>/dev/null || true
	done
}

# A supervisor only polls its jobs from then on, which under TCG takes a tenth of a CPU from them.
await_tenants() {
	wait_for 300 tenants_are_running
	schedule_supervisors --idle 0
}

idle_ticks() {
	local idle waiting
	read -r _ _ _ _ idle waiting _ </proc/stat
	printf -v "$1" %d $((idle + waiting))
}

# Filling deep queues can take all of a TCG guest's CPU time for seconds, and until that is over
# the tenants compete for the CPUs and not for the drive. Waits for 8 s at most.
await_spare_cpu() {
	local tries before after
	for ((tries = 0; tries < 32; tries++)); do
		idle_ticks before
		pause 0.25
		idle_ticks after
		[ $((after - before)) -lt 8 ] || return 0
	done
}

# Fails if a tenant had ended by itself or met an error.
stop_tenants() {
	local pid result=0
	schedule_supervisors --fifo 1
	for pid in "${tenant_pids[@]}"; do
		kill "$pid" 2>/dev/null || result=1
	done
	wait "${tenant_pids[@]}" || true
	! grep -q '"error" : [^0]' "$TENANT_DIR"/*.json || result=1
	[ "$result" = 0 ] || { echo "a tenant failed:" && cat "$TENANT_DIR"/*.errors; } >&2
	return "$result"
}
