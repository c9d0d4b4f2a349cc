#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The usual tools work on our nodes.
#
# machines: faults
# long: faults
# driver: nvme_qos
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

use_drive 1
NODE=/dev/${DISK%n1}
SERIAL=$(<"$CONTROLLER/serial")

# says PATTERN COMMAND...
says() {
	local output
	output=$("${@:2}")
	[[ $output =~ $1 ]] || fail "${*:2}: no '$1' in: $output"
}

nvme_identifies() {
	says "sn +: $SERIAL" nvme id-ctrl "$NODE"
	says "sn +: $SERIAL" nvme id-ctrl "$DEV"
	says "nsze +: 0x40000" nvme id-ns "$DEV"
	says "nsze +: 0x40000" nvme id-ns "$NODE" --namespace-id=1
	says "0x1" nvme list-ns "$NODE"
}

nvme_reads_logs() {
	defer repair 1
	inject media-error lba=$((20 * 2048))
	expect_error "No data available" read_at 20
	says "media_errors\s+: 1" nvme smart-log "$NODE"
	says "lba\s+: 0xa000" nvme error-log "$NODE" --log-entries=1
}

nvme_moves_data() {
	head -c 8192 /dev/urandom >"$SCRATCH/in"
	nvme write "$DEV" --start-block=64 --block-count=15 --data-size=8192 --data="$SCRATCH/in"
	nvme flush "$DEV"
	nvme read "$DEV" --start-block=64 --block-count=15 --data-size=8192 --data="$SCRATCH/out"
	cmp "$SCRATCH/in" "$SCRATCH/out"
}

nvme_resets() {
	mark
	nvme reset "$NODE"
	nvme ns-rescan "$NODE"
	expect_count resets = 1
}

nvme_formats() {
	local size
	for size in 4096 512; do
		write_random "$SCRATCH/data" 1
		nvme format "$DEV" --block-size=$size --force
		expect "block size" "$(blockdev --getss "$DEV")" = $size
		cmp -n "$MIB" "$DEV" /dev/zero
	done
}

smartctl_reports() {
	says "Serial Number: +$SERIAL.*PASSED.*Temperature: +35 Celsius" smartctl -a "$1"
}

lsblk_lists() {
	says "^$DISK 128M disk 0 nvme $SERIAL" lsblk --raw --noheadings -o NAME,SIZE,TYPE,ROTA,TRAN,SERIAL "$DEV"
}

iostat_counts() {
	local before after
	read -r _ _ _ _ _ before _ < <(iostat -dk "$DISK" | grep "^$DISK")
	dd if="$DEV" of=/dev/null bs=64k count=4 iflag=direct status=none
	read -r _ _ _ _ _ after _ < <(iostat -dk "$DISK" | grep "^$DISK")
	expect "KiB read" $((after - before)) = 256
}

blktrace_traces() {
	local tracer
	[ -d "/sys/block/$DISK/trace" ] || skip "the kernel has no block tracing"
	blktrace -d "$DEV" -D "$SCRATCH" -o trace >/dev/null &
	tracer=$!
	wait_for 60 reads "/sys/block/$DISK/trace/enable" 1
	wait_for 60 is_traced
	kill -TERM "$tracer"
	wait "$tracer"
	says "Q RS? 40960.*D RS? 40960.*C RS? 40960" blkparse -q -D "$SCRATCH" -i trace -f '%a %d %S\n'
}

# Tracing starts a moment after it is set up, and its files grow a buffer at a time.
is_traced() {
	read_at 20
	dd if="$DEV" of=/dev/null bs=4k count=1000 iflag=direct status=none
	read_at 20
	[[ -s $SCRATCH/trace.blktrace.0 || -s $SCRATCH/trace.blktrace.1 ]]
}

fstrim_discards() {
	local block
	mount_file_system
	dd if=/dev/urandom of="$MOUNT/file" bs=1M count=1 conv=fsync status=none
	block=$(filefrag -e "$MOUNT/file" | awk '$1 == "0:" { print $4 + 0 }')
	rm "$MOUNT/file"
	sync -f "$MOUNT"
	fstrim "$MOUNT"
	dd if="$DEV" bs=4k skip="$block" count=1 iflag=direct status=none | cmp -n 4096 - /dev/zero
}

# The pages of a tmpfs file are pushed out by a cgroup that is too small for them.
swaps() {
	local group=/sys/fs/cgroup/swapper before
	mkswap -q "$DEV" 32768
	swapon "$DEV"
	defer swapoff "$DEV"
	echo +memory >/sys/fs/cgroup/cgroup.subtree_control
	mkdir "$group"
	defer rmdir "$group"
	head -c 4M /dev/urandom >"$SCRATCH/data"
	(echo "$BASHPID" >"$group/cgroup.procs" && exec cp "$SCRATCH/data" "$SCRATCH/swapped")
	wait_for 60 has_swapped "$group"
	before=$(completed_requests)
	cmp "$SCRATCH/data" "$SCRATCH/swapped"
	expect "requests" "$(completed_requests)" -gt "$before"
}

has_swapped() {
	{ echo 4M >"$1/memory.reclaim"; } 2>/dev/null || true
	[[ $(<"$1/memory.swap.current") -ge $((3 * MIB)) && $(<"$1/memory.current") -le $MIB ]]
}

load_device_mapper() {
	modprobe --all dm-mod "$@"
	export DM_DISABLE_UDEV=1
	wipefs --quiet --all "$DEV"
}

lvm_works() {
	load_device_mapper
	lvm <<-EOF
		vgcreate group $DEV
		lvcreate --yes --size 16M --name volume group
	EOF
	defer vgremove --force group
	DEV=/dev/group/volume verify_classes 1 --bs=32k
}

dm_crypt_works() {
	load_device_mapper dm-crypt xts
	head -c 64 /dev/urandom >"$SCRATCH/key"
	cryptsetup open --type plain --cipher aes-xts-plain64 --key-size 512 --key-file "$SCRATCH/key" "$DEV" secret
	defer cryptsetup close secret
	DEV=/dev/mapper/secret write_random "$SCRATCH/data" 1
	DEV=/dev/mapper/secret expect_data "$SCRATCH/data"
	expect_error differ expect_data "$SCRATCH/data"
}

# Every link that udev makes for the drives, with its target's driver and number left out.
links() {
	udevadm settle
	find /dev/disk/by-{id,uuid,partuuid} -type l -printf '%p %l\n' | sed -E 's|\.\./\.\./nvmeq?[0-9]+||' | sort
}

has_the_in_tree_links() {
	local ours theirs
	need_our_driver
	sfdisk --quiet --wipe always "$DEV" <<<$'label: gpt\nsize=32MiB'
	mkfs.ext4 -qF -E nodiscard,lazy_journal_init=1 "${DEV}p1"
	unload_drivers
	/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never
	defer udevadm control --exit
	load_driver nvme
	wait_for 60 compgen -G '/dev/nvme?n1p1'
	theirs=$(links)
	unload_drivers
	udevadm settle
	load_driver nvme_qos
	ours=$(links)
	diff <(echo "$theirs") <(echo "$ours")
	[[ $ours == *by-id/nvme-*"$SERIAL"-part1*by-uuid/* ]] || fail "links are missing: $ours"
}

check "nvme id-ctrl, id-ns and list-ns" nvme_identifies
check "nvme smart-log and error-log" nvme_reads_logs
check "nvme write, flush and read" nvme_moves_data
check "nvme reset and ns-rescan" nvme_resets
check "nvme format" nvme_formats
check "smartctl -a on the controller" smartctl_reports "$NODE"
check "smartctl -a on the disk" smartctl_reports "$DEV"
check "lsblk" lsblk_lists
check "iostat" iostat_counts
check "blktrace" blktrace_traces
check "fstrim" fstrim_discards
check "swap" swaps
check "LVM" lvm_works
check "dm-crypt" dm_crypt_works
check "udev makes the same by-id and by-uuid links as for the in-tree driver" has_the_in_tree_links
