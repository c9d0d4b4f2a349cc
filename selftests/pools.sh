#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Volumes have classes, outlast a restart, and fail only with their own drive.
#
# machines: pools
# alone: yes
# long: pools
# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

carves_volumes() {
	need_our_driver
	use_drive 1
	write_random "$SCRATCH/old" 4 4
	nvme-qos pool create tank "$(drive_address 0)" "$(drive_address 1)" --yes
	nvme-qos volume create tank/one --size 64M --class low --no-erase
	nvme-qos volume create tank/two --size 64M --class low --no-erase
	reports '.state == "ok" and .bytes == 8388608' \
		volume create tank/db --size 8MiB --class urgent --drive "$DISK"
	cmp -n $((8 * MIB)) /dev/tank/db /dev/zero
	reads_in_class db 1 urgent
	nvme-qos volume set tank/db --class medium
	reads_in_class db 1 medium
}

count_both() {
	: $((grown[one] -= $(volume_requests one), grown[two] -= $(volume_requests two)))
	"$@"
	: $((grown[one] += $(volume_requests one), grown[two] += $(volume_requests two)))
}

# One volume has three real-time processes, the other a single idle one.
shares_evenly() {
	need_our_driver
	use_drive 0
	slow_drive 3
	mkdir -p "$TENANT_DIR"
	start_tenant tank/one 0 high,0,numjobs=3,iodepth=64 1 --offset=0 --size=64M
	start_tenant tank/two 1 low,0,iodepth=64 1 --offset=0 --size=64M
	spared_pids+=("${tenant_pids[@]}")
	defer stop_tenants
	await_tenants
	await_spare_cpu
	# The volume that starts late first spends the credit that it saved.
	await_requests 2000
	watch count_both pause "$SAMPLE_SECONDS"
	expect "reads outside the low class" "$(figure 'high.reads + medium.reads')" = 0
	expect_within "the second volume's reads in a thousand" '1000 * two / (one + two)' 475 525
}

comes_back() {
	need_our_driver
	DEV=/dev/tank/db write_random "$SCRATCH/data" 8
	nvme-qos pool stop tank
	unload_drivers
	rm -r /run/nvme-qos
	load_driver nvme_qos
	nvme-qos pool start --disk "$(drive_disks 1)"
	DEV=/dev/tank/db expect_data "$SCRATCH/data"
	[ ! -e /dev/tank/one ]
	nvme-qos pool start --disk "$(drive_disks 0)"
	reads_in_class db 1 medium
	reads_in_class one 0 low
}

# The volume begins 2 MiB into the drive. Its fifth MiB loses two pages.
moves_what_is_readable() {
	local report status=0
	need_our_driver
	defer emu 1 clear
	emu 1 fault media-error lba=$((6 * MIB / BLOCK_BYTES)) blocks=$((8192 / BLOCK_BYTES)) access=read
	dd if=/dev/zero of="$SCRATCH/data" bs=8k seek=512 count=1 conv=notrunc status=none
	start_verifying /dev/tank/db
	report=$(nvme-qos --json pool replace tank drive2 --old "$(drive_address 1)" --yes) || status=$?
	expect status "$status" = 3
	jq -e '.unreadable_bytes == {db: 8192} and .pool.drives[1].bytes > 64 * 1048576' <<<"$report"
	keeps_going db
	stop_verifying
	cmp -i 4M /dev/tank/db "$SCRATCH/data"
	reads_in_class db 2 medium
}

# Without udev, nobody else names the drive.
plug_and_bind() {
	plug_drive "$1"
	DRIVE=$1 wait_for 30 bind
}

pull_and_replace() {
	local report status=0 held
	exec {held}</dev/tank/db
	unplug_drive 3 &
	unplug_drive 2
	wait $!
	defer plug_and_bind 2
	DEV=/dev/tank/db expect_error "Input/output error" read_block
	report=$(nvme-qos --json volume list) || status=$?
	expect status "$status" = 3
	jq -e 'map(.state) == ["failed", "ok", "ok"]' <<<"$report"
	keeps_going one

	plug_and_bind 3
	expect_error "tank-db is in use" nvme-qos pool replace tank drive3 --yes
	exec {held}<&-
	reports '.lost_volumes == ["tank/db"] and (.pool.drives | map(.state)) == ["ok", "ok"]' \
		pool replace tank drive3 --yes
	nvme-qos volume create tank/db --size 8M --class medium --drive drive3
}

# busy_while VARIABLE COMMAND...: the percentage of drive 0's die time in use meanwhile.
busy_while() {
	local before
	before=$(emu 0 stats)
	"${@:2}"
	printf -v "$1" %.0f "$(emu 0 stats | jq --argjson a "$before" \
		'(.die_busy_ns - $a.die_busy_ns) * 100 / (.dies * (.time_ns - $a.time_ns))')"
}

# Both other volumes are on drive 0, which is the bottleneck as long as nothing stalls them.
survives_a_pulled_drive() {
	local usual meanwhile
	need_our_driver
	use_drive 0
	slow_drive 3
	# Pauses for the shallow verifier would idle the drive too, from the moment that it is measured.
	with_qos policy none
	mkdir -p "$TENANT_DIR"
	start_verifying /dev/tank/one
	start_tenant tank/two 0 low,0 1 --offset=0 --size=64M
	spared_pids+=("${tenant_pids[@]}")
	defer stop_tenants
	await_tenants
	pause 1
	busy_while usual pause 2
	busy_while meanwhile pull_and_replace
	reads_in_class db 3 medium
	keeps_going one
	stop_verifying
	note "the other drive was $usual% busy before, and $meanwhile% meanwhile"
	((usual >= 50 && 10 * meanwhile >= 9 * usual)) || { skip_if_slow && fail "its volumes were held up"; }
}

removes_only_what_is_unused() {
	need_our_driver
	expect_error "tank-two is in use" nvme-qos pool destroy tank --yes </dev/tank/two
	nvme-qos volume remove tank/two --yes
	use_drive 0
	expect extents "$(<"/sys/block/$DISK/volumes")" = 1
}

BLOCK_BYTES=$(<"/sys/block/$(drive_disks 1)/queue/logical_block_size")

check "volumes come erased, and in their class" carves_volumes
check "two volumes of a class share evenly, whoever reads them" shares_evenly
check "a pool comes back from its drives alone, one drive at a time" comes_back
check "replace moves a busy volume, and reports what it cannot read" moves_what_is_readable
check "a pulled drive fails only its own volume, and a new one takes its place" survives_a_pulled_drive
check "only what is unused is removed" removes_only_what_is_unused
check "a pool that is destroyed leaves nothing" destroys_the_pool
