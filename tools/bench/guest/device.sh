# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Counts each tenant's bytes on the device's side, over one window for all of
# them. fio times a starved job over another span, which flatters a scheduler.

# QEMU's drive has no dies, so no figure for how busy it is.
count_on_qemu() {
	traced pci_nvme_read pause "$2" | awk -v tenants="$3" -v slice=$((SLICE_MIB * 2048)) '
		/pci_nvme_read / { bytes[int(strtonum($NF) / slice)] += $(NF - 2) }
		END {
			printf "{\"busy\":null,\"bytes\":[%d", bytes[0]
			for (i = 1; i < tenants; i++)
				printf ",%d", bytes[i]
			print "]}"
		}'
}

# The emulator counts by the sixteenth, so its namespace must be 16 slices long.
count_on_emu() {
	local before after
	before=$(emu "$1" stats)
	pause "$2"
	after=$(emu "$1" stats)
	jq -nc --argjson a "$before" --argjson b "$after" --argjson tenants "$3" '{
		busy: (($b.die_busy_ns - $a.die_busy_ns) * 100 / ($b.dies * ($b.time_ns - $a.time_ns))),
		bytes: [range($tenants) as $i | [$b, $a | .namespaces[0].slice_bytes[$i]] | .[0] - .[1]]
	}'
}

# count_on_device DRIVE SECONDS TENANTS: prints {"busy": PERCENT, "bytes": [...]}.
count_on_device() {
	"count_on_$(drive_kind "$1")" "$@"
}
