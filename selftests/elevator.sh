#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The elevator goes onto any disk and comes off again, and no data, tag or limit is lost.
#
# machines: elevator
# driver: nvme
# shellcheck source=selftests/elevator_lib.sh
. "$(dirname "$0")/elevator_lib.sh"

MODULE=${VM_KO%/*}/nvme_qos_iosched.ko
export DM_DISABLE_UDEV=1

has_the_drivers_files() {
	attach_drive 0
	expect "policy" "$(get_qos policy)" = time
	set_qos high/weight $' 100\r'
	expect "high/weight" "$(get_qos high/weight)" = 100
	expect_error "Invalid argument" set_qos high/weight 0
	read_block_under ionice -c3
	expect "low's reads and sectors" "$(class_stat low reads) $(class_stat low read_sectors)" = "1 8"
	expect_error "in use" rmmod nvme_qos_iosched
}

an_open_control_file_keeps_it_loaded() {
	defer load_elevator
	expect_error "in use" rmmod nvme_qos_iosched </dev/nvme-qos-iosched
	rmmod nvme_qos_iosched
}

switches_under_a_file_system() {
	local name writer
	attach_drive 0
	mount_ext4 "$DEV"
	DEV='' fio_verify --directory="$SCRATCH/mnt" --size=2M --time_based --runtime=1h --verify_backlog=64 \
		--name=direct --prioclass=1 --iodepth=16 \
		--name=buffered --prioclass=3 --direct=0 --ioengine=psync --fsync=16 &
	writer=$!
	for name in kyber nvme-qos bfq nvme-qos mq-deadline nvme-qos none nvme-qos; do
		await_requests 100
		set_elevator "$name"
	done
	echo 2048 >"$QUEUE/nr_requests"
	await_requests 100
	echo 4 >"$QUEUE/nr_requests"
	await_requests 100
	kill -0 "$writer" || fail "the load has ended"
	pkill -INT -x fio
	wait "$writer" || expect "fio's status" $? = 128
	wait_for 10 is_drained
}

# expect_scheduled: the classes of verify_classes have all been through the elevator.
expect_scheduled() {
	local class
	for class in high medium low; do
		expect "writes of $class" "$(class_stat "$class" writes)" -gt 0
	done
	expect "requests that were held" "$(cut -d ' ' -f 8 "$QOS/low/stat")" -gt 0
	is_drained
}

low_has_written() {
	[ "$(class_stat low write_sectors)" -ge "$1" ]
}

on_a_path() {
	local head path sectors open
	head=$(drive_disks 2)
	for path in /sys/block/"$head"/multipath/*; do
		attach_disk "${path##*/}"
		set_qos window_kb 16
	done
	DEV=/dev/$head verify_classes 1
	# One of the paths has had all of it.
	for path in /sys/block/"$head"/multipath/*; do
		QOS=$path/queue/iosched
		[ "$(class_stat low writes)" = 0 ] || break
	done
	expect_scheduled

	# The kernel's own thread writes these back, for a process that has dirtied the disk above.
	sectors=$(class_stat low write_sectors)
	exec {open}<"/dev/$head"
	with_sysctl vm.dirty_background_bytes 8192 vm.dirty_background_ratio
	ionice -c3 dd if=/dev/zero of="/dev/$head" bs=64k count=32 status=none
	wait_for 30 low_has_written $((sectors + 1024)) || fail "the writeback is not low's"
	exec {open}<&-
}

on_virtio() {
	attach_disk vda
	set_qos window_kb 16
	# It keeps no data.
	verify_classes 1 --do_verify=0
	expect_scheduled
}

# add_scsi_disk PARAMETER...
add_scsi_disk() {
	modinfo scsi_debug &>/dev/null || skip "this kernel has no scsi_debug"
	modprobe sd_mod
	modprobe scsi_debug "$@"
	defer wait_for 10 rmmod scsi_debug
	wait_for 20 test -e /dev/sda
	attach_disk sda
	set_qos window_kb 16
}

on_scsi() {
	add_scsi_disk dev_size_mb=16 submit_queues=2 max_queue=8 host_max_queue=8
	verify_classes 1
	expect_scheduled
}

# The disk refuses a write that is not at its zone's pointer.
keeps_zoned_order() {
	add_scsi_disk zbc=managed dev_size_mb=16 zone_size_mb=1 zone_nr_conv=0 sector_size=4096
	expect "model" "$(<"$QUEUE/zoned")" = host-managed
	verify_classes 2 --zonemode=zbd --ioengine=libaio --rw=write --bs=16k
	expect_scheduled
}

# start_flood ENGINE JOBS [FIO_OPTION]...: 4,096 requests of the low class on CPU 0, which its cap holds.
start_flood() {
	attach_drive 0
	set_qos low/max_iops 5
	run_fio --name=flood --prioclass=3 --cpus_allowed=0 --rw=randread --ioengine="$1" --numjobs="$2" \
		--iodepth=$((4096 / $2)) --iodepth_batch=64 --time_based --runtime=1h "${@:3}" &
	spared_pids+=("$!")
	defer end_flood
	wait_for 60 low_holds 64
}

# Else each of the reads would wait for one of the flood to end.
flood_leaves_tags() {
	local before
	start_flood "$@"
	before=$(class_stat low reads)
	taskset -c 0 dd if="$DEV" of=/dev/null bs=4k count=300 iflag=direct status=none
	expect "the flood's reads meanwhile" $(($(class_stat low reads) - before)) -lt 150
	expect "the flood's tags" "$(class_stat low held)" -le 208
}

# At the cap's pace, each of these would take a minute.
releases_for_waiters() {
	local start
	start_flood libaio 1
	set_qos low/max_iops 1
	start=$SECONDS
	set_elevator none
	expect "seconds to switch" $((SECONDS - start)) -le $((20 * SLOWNESS))
}

# Without FUA such a write is followed by a flush, and all flushes wait while one is under way.
capped_fua_delays_no_flush() {
	local start
	attach_disk vda
	expect "cache and FUA" "$(<"$QUEUE/write_cache") $(<"$QUEUE/fua")" = "write back 0"
	set_qos low/max_iops 1
	run_fio --name=flood --prioclass=3 --rw=randwrite --sync=dsync \
		--ioengine=libaio --cpus_allowed=0 --iodepth=32 --iodepth_batch=32 --time_based --runtime=1h &
	spared_pids+=("$!")
	defer end_flood
	await_requests 2
	start=$SECONDS
	taskset -c 0 sync "$DEV" "$DEV" "$DEV" "$DEV"
	expect "seconds for four flushes" $((SECONDS - start)) -lt $((8 * SLOWNESS))
}

is_bounded() {
	[ "$(<"$QUEUE/max_sectors_kb")" -lt "$1" ]
}

# Starts a light reader beside large reads, and waits for the bound that this brings.
provoke_bound() {
	start_tenants "$DISK" 'high,0,iodepth=1 low,0,rw=read,bs=256k,iodepth=4,ioengine=libaio' 1
	spared_pids+=("${tenant_pids[@]}")
	defer stop_tenants
	wait_for 60 is_bounded 128 || fail "requests are still of $(<"$QUEUE/max_sectors_kb") KiB"
}

# The file cannot be read if the kernel has not switched that on.
wbt_latency() {
	cat "/sys/block/$DISK/queue/wbt_lat_usec" 2>/dev/null || echo 0
}

restores_the_queue() {
	local wbt own
	use_drive 1
	echo 256 >"/sys/block/$DISK/queue/max_sectors_kb"
	defer eval "echo 0 >/sys/block/$DISK/queue/max_sectors_kb"
	# An IOMMU allows less.
	own=$(<"/sys/block/$DISK/queue/max_sectors_kb") wbt=$(wbt_latency)
	attach_drive 1
	expect "wbt_lat_usec with the elevator" "$(wbt_latency)" = 0
	provoke_bound
	dd if="$DEV" of=/dev/null bs=512k count=1 iflag=direct status=none
	expect "requests counted for 512 KiB" "$(class_stat medium reads)" = $((512 / own))
	set_elevator none
	expect "max_sectors_kb" "$(<"$QUEUE/max_sectors_kb")" = "$own"
	expect "wbt_lat_usec" "$(wbt_latency)" = "$wbt"

	# dm-multipath hands a path whole requests, and the path fails those that it finds too large.
	set_elevator nvme-qos
	wait_for 60 is_bounded 128
	modprobe -a dm-multipath dm-round-robin
	dmsetup create stacked --table "0 $(<"/sys/block/$DISK/size") multipath 0 0 1 1 round-robin 0 1 1 $DEV 1"
	defer dmsetup remove --retry stacked
	dd if=/dev/mapper/stacked of=/dev/null bs=256k count=2 iflag=direct status=none
	expect "max_sectors_kb under dm-multipath" "$(<"$QUEUE/max_sectors_kb")" = "$own"
}

# To the module, a kernel with another header lacks a member where the module expects it.
refuses_another_header() {
	[ -e /sys/kernel/btf/vmlinux ] || skip "this kernel does not describe its types"
	rmmod nvme_qos_iosched
	defer load_elevator
	sed 's/\x00depth_updated\x00/\x00depth_updatex\x00/' "$MODULE" >"$SCRATCH/other.ko"
	expect_error "Invalid module format" insmod "$SCRATCH/other.ko"
	dmesg | grep 'built for another block/elevator.h: elevator_mq_ops.depth_updatex'
}

modprobe virtio_blk
check "it has the driver's files, and keeps its module loaded" has_the_drivers_files
check "so does an open control file" an_open_control_file_keeps_it_loaded
check "data survives switches and changes of depth under a file system" switches_under_a_file_system
check "it schedules a path of a multipath disk" on_a_path
check "it schedules a virtio disk" on_virtio
check "it schedules a SCSI disk with few and shared tags" on_scsi
check "it keeps the order of zoned writes" keeps_zoned_order
# These fault in their buffers as they submit, which takes so long that all are preempted with a plug.
check "a flood of 16 processes leaves tags to others" flood_leaves_tags libaio 16 --bs=64k
check "so does one that must not sleep" flood_leaves_tags io_uring 1
check "a switch does not wait for a cap" releases_for_waiters
check "nor does a flush, where the disk has no FUA" capped_fua_delays_no_flush
check "the size of requests is bounded for a light reader, and put back" restores_the_queue
check "the module refuses a kernel with another elevator.h" refuses_another_header
