# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034  # The variables are for the tests.
#
# Stops a command between any two of its steps, and cuts the power.

# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

mkfifo "$SCRATCH/reports" "$SCRATCH/replies"

# counts_as_step IS_IN_CHILD STEP
counts_as_step() {
	case $1:$2 in
	# A file is written beside its place, and nobody sees it before the rename.
	*:*.new | *:"write /proc/"*) false ;;
	0:* | 1:"run "*) true ;;
	1:"dm-"* | 1:"write /dev/"*) [ -n "${STEP_INTO_CHILDREN:-}" ] ;;
	*) false ;;
	esac
}

# stop_at STEP ACTION COMMAND...: runs COMMAND, and the shell code ACTION just before STEP.
#
# STEP is a number from 1, or a pattern for the first of such as "dm-suspend tank-db",
# "write /dev/nvmeq0n1", "sync /dev/dm-1", "run /usr/sbin/lvm", "rmmod" and "exit"; see steps.c.
# PATTERN#N is the Nth that matches.
# A program that COMMAND runs is one step, unless STEP_INTO_CHILDREN is set.
#
# Sets $stopped_at to the step, or to nothing if COMMAND ended first; $steps_taken to
# those before it; and $stopped_status to COMMAND's status.
stop_at() {
	local reports replies tracer step_group step_pid step pattern=${1%#*} matches=1
	[[ $1 != *#* ]] || matches=${1##*#}
	stopped_at='' stopped_status=0 steps_taken=()
	steps "${@:3}" 3>"$SCRATCH/reports" 4<"$SCRATCH/replies" &
	tracer=$!
	exec {reports}<"$SCRATCH/reports" {replies}>"$SCRATCH/replies"
	while read -r -u "$reports" step_group step_pid step; do
		if counts_as_step $((step_pid != step_group)) "$step"; then
			# shellcheck disable=SC2053  # It is a pattern.
			if [[ $1 == $((${#steps_taken[@]} + 1)) ]] || { [[ $step == $pattern ]] && ((--matches == 0)); }; then
				stopped_at=$step
				echo "before step $((${#steps_taken[@]} + 1)), $step: $2" >&2
				eval "$2"
				echo end >&"$replies"
				break
			fi
			steps_taken+=("$step")
		fi
		echo >&"$replies"
	done
	wait "$tracer" || stopped_status=$?
	exec {reports}<&- {replies}>&-
}

# send_signal SIGNAL: an ACTION. As from a terminal, the command's children get it too.
send_signal() {
	kill -s "$1" -- "-$step_group"
}

# Each ssd-emu forgets what it has not flushed.
drop_drive_caches() {
	local drive kinds
	read -ra kinds <<<"$VM_DRIVES"
	for drive in "${!kinds[@]}"; do
		[ "${kinds[drive]}" != emu ] || emu "$drive" fault power-loss >/dev/null
	done
}

# power_cut: leaves what a reboot would, with nvme_qos loaded and no pool started.
#
# Kill the command first, with `send_signal KILL`. Nothing may have a volume open.
power_cut() {
	local file
	drop_drive_caches
	# Else the driver would wait for a command to time out.
	for file in /sys/class/nvme{,_qos}/*/reset_controller; do
		[ ! -e "$file" ] || echo 1 >"$file" || true
	done
	# Without a flush, and whether they are paused or not.
	! compgen -G '/sys/block/dm-*' >/dev/null || DM_DISABLE_UDEV=1 dmsetup remove_all --force
	! compgen -G '/sys/block/dm-*' || fail "a mapped device has outlasted the power cut"
	for file in /sys/class/nvme_qos/*/handover; do
		[ ! -e "$file" ] || echo 0 >"$file"
	done
	unload_drivers
	rm -rf /run/nvme-qos /run/lvm /run/lock/lvm /dev/tank /dev/mapper/{tank-,nvme_qos+}*
	echo 0 >/sys/kernel/rcu_expedited
	for file in /sys/bus/pci/devices/*/driver_override; do
		echo >"$file"
	done
	load_driver nvme_qos
}
