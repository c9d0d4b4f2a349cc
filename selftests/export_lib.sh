# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For the tests of exports. The client is QEMU's block layer, through libblkio's vhost-user driver.

# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

# socket_of VOLUME: where it is exported by default.
socket_of() {
	echo "/run/nvme-qos.exports/tank+$1.sock"
}

# export_volume VOLUME [OPTION]...: until the case ends.
export_volume() {
	nvme-qos volume export "tank/$1" "${@:2}"
	defer eval "[ ! -e /run/nvme-qos.exports/tank+$1.json ] || nvme-qos volume unexport --force tank/$1"
}

# image_at SOCKET
image_at() {
	echo "driver=virtio-blk-vhost-user,cache.direct=on,path=${1//,/,,}"
}

# guest_io VOLUME [OPTION]...: qemu-io. As a guest does, it flushes only when it is told to.
guest_io() {
	qemu-io --cache none --discard unmap "${@:2}" --image-opts "$(image_at "$(socket_of "$1")")"
}

# holds_pattern VOLUME BYTE OFFSET_KIB KIB: by the host's own reading.
holds_pattern() {
	dd if="/dev/tank/$1" bs=4k skip=$(($3 / 4)) count=$(($4 / 4)) iflag=direct status=none |
		cmp - <(head -c "$4K" /dev/zero | tr '\0' "\\$(printf %o "$2")")
}

# unflushed DRIVE: the bytes that a power cut would cost an ssd-emu.
unflushed() {
	emu "$1" stats | jq '.namespaces[0].unflushed_bytes'
}

# keeps_unflushed_writes VOLUME: it is on drive 1, which has a volatile cache.
keeps_unflushed_writes() {
	local status=0
	need_our_driver
	export_volume "$1"
	sync "/dev/tank/$1"
	# It would flush as it ends.
	guest_io "$1" -c 'write -P 90 1M 64k' -c 'sigraise 9' || status=$?
	expect "the client's status" "$status" = 137
	expect "bytes in the cache" "$(unflushed 1)" = 0
	holds_pattern "$1" 90 1024 64
}
