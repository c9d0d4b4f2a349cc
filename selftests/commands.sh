#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each block operation reaches the drive as its own NVMe command.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

FLUSH=0x0 WRITE=0x1 READ=0x2 WRITE_ZEROES=0x8 DATASET_MANAGEMENT=0x9

# sends 'OPCODE...' COMMAND...
sends() {
	local opcodes
	opcodes=$(traced pci_nvme_io_cmd "${@:2}" | sed -n 's/.* opc \(0x[0-9a-f]*\).*/\1/p' | uniq | xargs)
	expect "opcodes" "$opcodes" = "$1"
}

write_block() {
	dd if=/dev/zero of="$DEV" bs=4k count=1 status=none "$@"
}

# QEMU's drive takes 512 KiB a command; 128 pages fit in any driver's segment limit.
splits_at_transfer_limit() {
	local sizes kib=512
	# The scheduler would cut it further, for the sake of the small readers before it.
	[ ! -d /sys/module/nvme_qos ] || with_qos policy none
	# The DMA layer prefers less behind an IOMMU.
	[ ! -e "/sys/bus/pci/devices/$(drive_address)/iommu" ] || kib=128
	sizes=$(traced pci_nvme_read dd if="$DEV" of=/dev/null bs=$((4 * kib))k count=1 iflag=direct |
		sed -n 's/.* count \([0-9]*\) .*/\1/p' | xargs)
	expect "bytes of each read" "$sizes" = "$(printf '%s\n' $((kib * 1024)){,,,} | xargs)"
}

check "read" sends $READ read_block
check "write" sends $WRITE write_block oflag=direct
check "fsync flushes the write cache" sends "$WRITE $FLUSH" write_block oflag=direct conv=fsync
check "a write with FUA needs no flush" sends $WRITE run_fio --name=fua --rw=write --sync=dsync --size=4k
check "the write cache and FUA are announced" expect "write_cache and fua" \
	"$(cat "/sys/block/$DISK"/queue/{write_cache,fua} | xargs)" = "write back 1"
check "discard" sends $DATASET_MANAGEMENT busybox blkdiscard -l "$MIB" "$DEV"
check "write zeroes" sends "$WRITE_ZEROES $FLUSH" fallocate --punch-hole --length 1MiB "$DEV"
check "a large read is split at the drive's limit" splits_at_transfer_limit
