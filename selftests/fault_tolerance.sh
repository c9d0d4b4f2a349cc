#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What a drive gets away with under the in-tree driver, it gets away with here.
#
# machines: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

MAX_RETRIES=5 INTERNAL_ERROR=0x6 INVALID_QUEUE=0x101

reset_controller() {
	echo 1 >"$CONTROLLER/reset_controller"
}

worn_drive_keeps_dirty_data() {
	begin
	mount_file_system
	echo "a day's work" >"$MOUNT/file"
	inject failing warning=reliability
	expect_health warning
	sync "$MOUNT/file"
	umount "$MOUNT"
	unbind
	bind
	mount "$DEV" "$MOUNT"
	expect "the file" "$(<"$MOUNT/file")" = "a day's work"
}

watch_uevents() {
	stdbuf -oL udevadm monitor --kernel --property >"$SCRATCH/uevents" &
	wait_for 60 grep -qs "^KERNEL - " "$SCRATCH/uevents"
}

read_only_drive_is_isolated() {
	begin
	write_random "$SCRATCH/data" 1 20
	watch_uevents
	start_load
	inject failing warning=read-only
	expect_health failed
	expect_load_to_fail
	mark
	expect_error "Input/output error" write_at 20
	expect_error "Input/output error" busybox blkdiscard -o $((20 * MIB)) -l "$MIB" "$DEV"
	expect_error "Input/output error" nvme write "$DEV" -s $((20 * 2048)) -z 512 -d /dev/zero --force
	expect_count writes = 0
	echo 1 >"$CONTROLLER/reset_controller"
	expect_error "Input/output error" write_at 20
	expect_data "$SCRATCH/data" 20
	wait_for 60 grep -qx NVME_QOS_HEALTH=failed "$SCRATCH/uevents"
	tell_drive clear
	echo 1 >"$CONTROLLER/reset_controller"
	write_at 20
}

one_request_resets_nothing() {
	begin
	inject error on=read status=$INTERNAL_ERROR count=$MAX_RETRIES
	read_at 20
	inject error on=read status=$INTERNAL_ERROR count=all
	expect_error "error reading" read_at 20
	expect_count faults_fired = $((2 * MAX_RETRIES + 1)) resets = 0
	expect_health good
}

errors_everywhere_lead_to_a_reset() {
	begin
	start_load
	inject error status=0x4 until=reset
	await_log "though the media is sound"
	stop_load
	expect_count resets = 1
	expect_health recovered
}

a_useless_reset_is_not_repeated() {
	local round
	begin
	inject error on=read status=$INTERNAL_ERROR count=all
	for round in 0 1 2 3; do
		expect_error "error reading" read_at $((20 + round))
	done
	expect_count resets = 1
}

# moves_data: on each CPU, in each class, with and without polling.
moves_data() {
	fio_verify --size=128k --iodepth=4 \
		--name=high --prioclass=1 --cpus_allowed=0 \
		--name=medium --offset=1M --cpus_allowed=1 \
		--name=low --offset=2M --prioclass=3 --cpus_allowed=1 --hipri
}

# probes_despite QUEUES FAULT...: the drive then has so many submission queues.
probes_despite() {
	begin
	unbind
	inject "${@:2}"
	bind
	expect "submission queues" "$(wc -l <"$CONTROLLER/queues")" = "$1"
	read_block
	expect_count faults_fired -ge 1 violations = 0
}

# shares_queues QUEUES FAULT...
shares_queues() {
	probes_despite "$@"
	moves_data
	with_qos completion poll
	moves_data
}

queues_go_and_return_under_load() {
	begin
	start_load --cpus_allowed=1
	inject error on=create-sq after=1 count=all status=$INVALID_QUEUE dnr=yes
	reset_controller
	expect "submission queues" "$(wc -l <"$CONTROLLER/queues")" = 1
	await_load
	tell_drive clear
	reset_controller
	expect "submission queues" "$(wc -l <"$CONTROLLER/queues")" = 16
	stop_load
}

# The second Identify is the optional one of the command set. It gets eleven tries.
probes_without_an_optional_structure() {
	begin
	unbind
	inject error on=identify after=1 count=11
	bind
	read_block
}

# disk_outlasts FAULT_OPTION...: Identify fails so after a reset.
disk_outlasts() {
	local sequence
	begin
	mount_file_system
	sequence=$(<"/sys/block/$DISK/diskseq")
	inject error on=identify "$@"
	reset_controller
	echo kept >"$MOUNT/file"
	sync "$MOUNT/file"
	tell_drive clear
	echo 1 >"$CONTROLLER/rescan_controller"
	expect "the disk's sequence number" "$(<"/sys/block/$DISK/diskseq")" = "$sequence"
	expect_count faults_fired -ge 1
}

# The command that checks on the namespaces after a format is lost, and the controller is reset.
format_of_another_namespace_costs_no_disk() {
	begin
	tell_drive namespace add id=5 size=16MiB
	defer emu 0 namespace remove id=5
	wait_for 30 test -e "${DEV%1}5"
	start_load
	inject lost-command on=identify
	nvme admin-passthru "/dev/${DISK%n1}" --opcode=0x80 --namespace-id=5
	stop_load
	expect_count resets = 1
}

write_through_3() {
	dd if=/dev/urandom bs=4k count=1 oflag=direct status=none >&3
}

# With its events off, the driver learns of the change only through the format.
format_revives_no_other_namespace() {
	local id controller
	begin
	controller=/dev/${DISK%n1}
	for id in 5 6; do
		tell_drive namespace add id=$id size=16MiB
		defer emu 0 namespace remove id=$id
		wait_for 30 test -e "${DEV%1}$id"
	done
	nvme set-feature "$controller" --feature-id=0xb --value=0
	{
		tell_drive namespace remove id=6
		tell_drive namespace add id=6 size=16MiB block_size=4096
		nvme admin-passthru "$controller" --opcode=0x80 --namespace-id=5
		expect_error "error writing" write_through_3
	} 3<>"${DEV%1}6"
	expect "the new disk's block size" "$(<"/sys/block/${DISK%1}6/queue/logical_block_size")" = 4096
}

# Longer than both timeouts, but within the 6 s that the drive states.
activation_is_waited_for() {
	begin
	start_load
	inject firmware-activation delay=4500ms
	nvme id-ctrl "/dev/${DISK%n1}" >/dev/null
	stop_load
	logged "activating firmware" || fail "the activation was not logged"
	! logged "timed out" || fail "the pause counted against a command"
	expect_count resets = 0
}

endless_activation_is_ended() {
	begin
	start_load
	inject firmware-activation delay=1000s
	await_log "it does not finish activating firmware"
	stop_load
}

# The emulator derives its identifiers from its serial number.
twins_show_one_identifier() {
	local wwid serial
	begin 0
	wwid=$(<"/sys/block/$DISK/wwid") serial=$(<"$CONTROLLER/serial")
	begin 1
	defer inject change-identity serial="$(<"$CONTROLLER/serial")"
	inject change-identity serial="$serial"
	unbind
	bind
	expect "the second drive's wwid" "$(<"/sys/block/$DISK/wwid")" != "$wwid"
	test ! -e "/sys/block/$DISK/eui" -a ! -e "/sys/block/$DISK/uuid"
	DRIVE=0 unbind
	unbind
	bind
	expect "its wwid once the first is gone" "$(<"/sys/block/$DISK/wwid")" = "$wwid"
}

check "a drive past its rated wear takes dirty data" worn_drive_keeps_dirty_data
check "only one that has become read-only is isolated" read_only_drive_is_isolated
check "internal errors of one request reset nothing" one_request_resets_nothing
check "errors of all requests lead to a reset, and fail none" errors_everywhere_lead_to_a_reset
check "a reset that has not helped is not repeated" a_useless_reset_is_not_repeated
check "a passing error of Create SQ costs no queue" probes_despite 16 error on=create-sq after=2
check "nor does a refusal of the very first" probes_despite 16 error on=create-sq dnr=yes
check "after a later one, classes and CPUs share the queues before it" \
	shares_queues 2 error on=create-sq after=2 dnr=yes
check "likewise after a refused completion queue" shares_queues 4 error on=create-cq after=1 dnr=yes
check "queues go and return with resets, under load" queues_go_and_return_under_load
check "an optional Identify may keep failing" probes_without_an_optional_structure
check "a disk outlasts errors of Identify Controller after a reset" disk_outlasts count=30
check "and of Identify Namespace" disk_outlasts after=1 count=all
check "or its refusal" disk_outlasts after=1 status=0x2 dnr=yes
check "and a refusal of its descriptors" disk_outlasts after=2 dnr=yes
check "and a reset during the format of another namespace" format_of_another_namespace_costs_no_disk
check "a format gives no other namespace to the users of an earlier one" format_revives_no_other_namespace
check "a firmware activation may take the time that the drive states" activation_is_waited_for
check "and no longer" endless_activation_is_ended
check "of two drives with one identifier, only the first shows it" twins_show_one_identifier
