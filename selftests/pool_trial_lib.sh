# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# A trial stops one job at one step in one way, does what the messages then say,
# and checks the result. The jobs are create, add, volume and upgrade.

# shellcheck source=selftests/interrupt_lib.sh
. "$(dirname "$0")/interrupt_lib.sh"

STEP_INTO_CHILDREN=1
KO=$SCRATCH/nvme_qos.ko
cp "$VM_KO" "$KO"
ADDRESSES=("$(drive_address 0)" "$(drive_address 1)")
head -c 16M /dev/zero | tr '\0' x >"$SCRATCH/earlier"

# Sets $job_command.
choose_job() {
	job=$1
	case $job in
	create) job_command=(pool create tank "${ADDRESSES[@]}" --yes) ;;
	add) job_command=(pool add tank "${ADDRESSES[1]}" --yes) ;;
	volume) job_command=(volume create tank/new --size 4M --class low --drive "${ADDRESSES[1]}") ;;
	upgrade) job_command=(upgrade "$KO") ;;
	esac
}

mapped_names() {
	local file
	for file in /sys/block/dm-*/dm/name; do
		[ ! -e "$file" ] || echo "$(<"$file")"
	done
}

# Leaves no pool, and both drives full of an earlier tenant's data.
clear_drives() {
	local drive
	[ -z "$(mapped_names)" ] || DM_DISABLE_UDEV=1 dmsetup remove_all --force
	rm -rf /run/nvme-qos /dev/tank /dev/mapper/{tank-,nvme_qos+}* /etc/nvme-qos.drives
	for drive in 0 1; do
		dd if="$SCRATCH/earlier" of="/dev/$(drive_disks $drive)" bs=1M oflag=direct conv=fsync status=none
	done
}

# keep_volume DRIVE: a volume whose data must outlast every trial.
keep_volume() {
	nvme-qos volume create "tank/keep$1" --size 4M --class low --drive "${ADDRESSES[$1]}" --no-erase
}

# Notes the pool as it is, for `rewind`. Labels and LVM's metadata take 2 MiB.
remember() {
	local drive
	mapped_names >"$SCRATCH/names"
	for drive in 0 1; do
		dd if="/dev/$(drive_disks $drive)" of="$SCRATCH/head$drive" bs=1M count=2 iflag=direct status=none
	done
}

# Much faster than having LVM undo the job.
rewind() {
	local name drive
	[ "$job" != upgrade ] || return 0
	[ ! -e /dev/tank/new ] ||
		dd if="$SCRATCH/earlier" of=/dev/tank/new bs=1M count=4 oflag=direct status=none
	for name in $(mapped_names); do
		[[ $(<"$SCRATCH/names") == *"$name"* ]] || DM_DISABLE_UDEV=1 dmsetup remove "$name"
	done
	rm -f /dev/tank/new
	for drive in 0 1; do
		dd if="$SCRATCH/head$drive" of="/dev/$(drive_disks $drive)" bs=1M oflag=direct conv=fsync status=none
	done
	# The driver must forget the volume too.
	[ "$job" != volume ] || nvme-qos pool start tank
}

# prepare JOB: each builds on the pool that the one before it has.
prepare() {
	need_our_driver
	case $1 in
	create) clear_drives ;;
	add)
		nvme-qos pool create tank "${ADDRESSES[0]}" --yes
		keep_volume 0
		;;
	volume)
		nvme-qos pool add tank "${ADDRESSES[1]}" --yes
		keep_volume 1
		;;
	esac
	remember
}

is_paused() {
	[ "$(<"/sys/block/$(volume_disk "$1")/dm/suspended")" = 1 ]
}

# write_to VOLUME: notes the write once it is acknowledged.
write_to() {
	local text=$SRANDOM
	dd of="/dev/tank/$1" bs=4k oflag=direct conv=sync,fsync status=none <<<"$text" || text='*'
	echo "$text" >"$SCRATCH/$1"
}

# A write to a paused volume waits for the job's end, unless the power goes first.
write_to_all() {
	local volume
	for volume in "${kept[@]}"; do
		if ! is_paused "$volume"; then
			write_to "$volume"
			expect "a write to $volume" "$(<"$SCRATCH/$volume")" != '*'
		elif [ "$way" != power ]; then
			write_to "$volume" &
			writers+=($!)
		fi
	done
}

check_writes() {
	local volume text
	for volume in "${kept[@]}"; do
		read -r text <"/dev/tank/$volume"
		if [ "$(<"$SCRATCH/$volume")" = '*' ]; then
			expect "the way in which a write to $volume failed" "$way" = "death${volume#keep}"
		else
			expect "the data of $volume" "$text" = "$(<"$SCRATCH/$volume")"
		fi
	done
}

check_erased() {
	local disk
	disk=$(volume_disk new)
	[[ -z $disk || $(<"/sys/block/$disk/size") = 0 ]] || is_paused new ||
		cmp -n $((4 * MIB)) "/dev/$disk" /dev/zero
}

strike() {
	write_to_all
	case $way in
	signal) send_signal INT ;;
	kill | power) send_signal KILL ;;
	death?) emu "${way#death}" fault fatal until=clear >/dev/null ;;
	esac
}

# As udev does, which erases nothing. What has not joined a pool fails to start.
boot() {
	local drive
	for drive; do
		nvme-qos pool start --disk "$(drive_disks "$drive")" || true
	done
}

# revive DRIVE: meanwhile the other drive's volume must have carried on.
revive() {
	local other=keep$((1 - $1)) device=/sys/bus/pci/devices/${ADDRESSES[$1]}
	if [[ " ${kept[*]} " == *" $other "* ]]; then
		! is_paused "$other" || fail "$other is still paused"
		dd if="/dev/tank/$other" of=/dev/null bs=4k count=1 iflag=direct status=none
	fi
	[ "${#writers[@]}" = 0 ] || wait "${writers[@]}"
	writers=()
	[[ $job != upgrade || $stopped_status = 0 ]] || nvme-qos "${job_command[@]}"
	emu "$1" clear >/dev/null
	[ ! -e "$device/driver" ] || echo "${ADDRESSES[$1]}" >"$device/driver/unbind"
	echo "${ADDRESSES[$1]}" >"$PCI_DRIVER/bind"
	boot "$1"
}

# Sets $listing to what the command says of the pool, and $is_done.
look() {
	local wanted noun=pool
	case $job in
	create | add) wanted='*"state":"ok"*"state":"ok"*' ;;
	volume) noun=volume wanted='*"tank/new"*"state":"ok"*' ;;
	upgrade) noun=volume wanted='*"state":"ok"*"state":"ok"*' ;;
	esac
	listing=$(nvme-qos --json $noun list 2>&1) || true
	echo "$listing"
	is_done=false
	# shellcheck disable=SC2053  # It is a pattern.
	[[ $listing != $wanted || $listing == *nvme-qos:* ]] || is_done=true
}

# One command: the one that the listing names, or the job's own again if it has made nothing yet.
finish() {
	local words=("${job_command[@]}") named=$'run `nvme-qos ([^`]*)`'
	if [[ $listing =~ $named && ($job != volume || $listing == *'"tank/new"'*) ]]; then
		read -ra words <<<"${BASH_REMATCH[1]}"
		[ "${words[1]:-}" != add ] || words+=(--yes)
	fi
	nvme-qos "${words[@]}"
}

# trial JOB signal|kill|power|death0|death1 STEP
trial() {
	local job job_command way=$2 kept=() writers=() listing is_done volume
	need_our_driver
	choose_job "$1"
	for volume in /dev/tank/keep?; do
		[ ! -e "$volume" ] || kept+=("${volume##*/}")
	done
	[ "$job$way" != upgradepower ] || write_to_all
	stop_at "$3" strike nvme-qos "${job_command[@]}"
	[ -n "$stopped_at" ] || fail "$job has no step '$3', only: ${steps_taken[*]@Q}"
	case $way in
	power)
		power_cut
		boot 0 1
		;;
	death?) revive "${way#death}" ;;
	esac
	check_erased

	look
	if ! $is_done; then
		[[ $stopped_at != exit ]] || fail "the job had been reported as done"
		finish
		look
		$is_done || fail "one command did not finish the job"
	fi
	[ "${#writers[@]}" = 0 ] || wait "${writers[@]}"
	check_writes
	check_erased
	[[ $(dmsetup ls) != *erasing* ]] || fail "a mapping is left: $(dmsetup ls)"
	use_drive 1
	case $job in
	volume) expect "volumes with a class" "$(<"/sys/block/$DISK/volumes")" = 2 ;;
	upgrade) expect "the policy" "$(get_qos policy)" = time ;;
	esac
	rewind
}

# sweep JOB WAY: a trial at every step. Those of a program that it runs stand for that program.
sweep() {
	local job job_command index steps count=0
	need_our_driver
	choose_job "$1"
	# The first upgrade of a boot has a step that no trial would meet again.
	[ "$job" != upgrade ] || nvme-qos "${job_command[@]}"
	stop_at none : nvme-qos "${job_command[@]}"
	expect status "$stopped_status" = 0
	steps=("${steps_taken[@]}")
	rewind
	for index in "${!steps[@]}"; do
		[[ ${steps[index]} != "run "* ]] || continue
		trial "$1" "$2" $((index + 1))
		count=$((count + 1))
	done
	expect steps "$count" -gt 10
	note "$count steps"
}

leaves_nothing() {
	need_our_driver
	clear_drives
}
