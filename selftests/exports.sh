#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Volumes as vhost-user-blk: their data, their shares, and an upgrade under their clients.
#
# machines: pools
# alone: yes
# long: pools
# timeout: 900
# shellcheck source=selftests/export_lib.sh
. "$(dirname "$0")/export_lib.sh"

carves_volumes() {
	need_our_driver
	nvme-qos pool create tank "$(drive_address 0)" "$(drive_address 1)" --yes
	nvme-qos volume create tank/one --size 64M --class high --no-erase
	nvme-qos volume create tank/two --size 64M --class low --no-erase
	nvme-qos volume create tank/db --size 16M --drive "$(drive_address 1)"
}

passes_flushes_and_discards() {
	local flushes
	need_our_driver
	export_volume db
	flushes=$(emu 1 stats | jq .flushes)
	dd if=/dev/zero of=/dev/tank/db bs=4k count=1 oflag=direct status=none
	expect "bytes in the cache" "$(unflushed 1)" -gt 0
	guest_io db -c 'write -P 7 4k 4k' -c flush
	expect "flushes" "$(emu 1 stats | jq .flushes)" -gt "$flushes"
	guest_io db -c 'write -P 7 2M 2M' -c 'discard 2M 1M'
	holds_pattern db 0 2048 1024
	holds_pattern db 7 3072 1024
}

refuses_writes() {
	need_our_driver
	export_volume db --read-only
	guest_io db -r -c 'read -P 7 3M 1M'
	expect_error "read-only" guest_io db -c 'write -P 8 3M 4k'
	holds_pattern db 7 3072 1024
}

excludes_other_users() {
	need_our_driver
	expect_error "tank-db is in use" nvme-qos volume export tank/db </dev/tank/db
	export_volume db --owner nobody
	expect "the socket" "$(stat -c '%U %a' "$(socket_of db)")" = "nobody 600"
	expect_error "tank/db is exported" nvme-qos volume export tank/db
	expect_error "exists already" nvme-qos volume export tank/one --socket "$(socket_of db)"
	expect_error "tank/db is exported" nvme-qos volume remove tank/db --yes
	expect_error "tank/db is exported" nvme-qos pool stop tank
	expect_error "in use" mkfs.ext4 -q /dev/tank/db
	reports 'map([.name, .state]) == [["tank/db", "listening"]]' volume exports
	nvme-qos volume unexport tank/db
	expect "what is left" "$(ls /run/nvme-qos.exports)" = ''
}

is_in_state() {
	[ "$(nvme-qos --json volume exports | jq -r '.[0].state')" = "$1" ]
}

# QEMU talks to the daemon as it makes the device, so its guest need not run.
serves_qemu() {
	local socket="$SCRATCH/a,b=c 'd' <&>" options
	need_our_driver
	options=$(nvme-qos volume export tank/db --socket "$socket" | sed -n '/^  -m /,/^$/s/4G/32M/; /^  -/p')
	defer nvme-qos volume unexport --force tank/db
	eval "qemu-system-x86_64 -S -nodefaults -display none -accel tcg,tb-size=1 -smp 2 \
		-daemonize -pidfile $SCRATCH/pid $options"
	defer kill "$(<"$SCRATCH/pid")"
	expect_error "a guest is connected" nvme-qos volume unexport tank/db

	kill -KILL "$(nvme-qos --json volume exports | jq '.[0].pid')"
	expect_error "has ended" nvme-qos volume exports
	nvme-qos volume export tank/db --socket "$socket"
	wait_for 30 is_in_state connected
}

count_both() {
	: $((grown[one] -= $(volume_requests one), grown[two] -= $(volume_requests two)))
	"$@"
	: $((grown[one] += $(volume_requests one), grown[two] += $(volume_requests two)))
}

# first_gets LEAST MOST: thousandths of the reads, while both clients flood their exports.
first_gets() {
	local volume
	need_our_driver
	use_drive 0
	slow_drive 8
	for volume in one two; do
		export_volume $volume
		# A step that visits every die.
		qemu-img bench -t none --count 100000000 --depth 80 --step-size 148k \
			--image-opts "$(image_at "$(socket_of $volume)")" &
	done
	keeps_going one
	keeps_going two
	await_requests 1500
	watch count_both pause $((2 * SAMPLE_SECONDS))
	expect_within "the first volume's reads in a thousand" '1000 * one / (one + two)' "$@"
}

# The weights are set before an upgrade, and measured after it.
shares_by_weight() {
	need_our_driver
	nvme-qos volume set tank/one --class low
	printf '[[group]]\nvolume = "tank/%s"\nweight = %s\n' one 100 two 300 >"$SCRATCH/groups.toml"
	defer nvme-qos apply /dev/null
	nvme-qos apply "$SCRATCH/groups.toml"
	nvme-qos upgrade "$SCRATCH/nvme_qos.ko"
	first_gets 220 280
}

# Each round writes a new pattern to 32 blocks at once, and reads them back.
rounds() {
	local round=0 block
	until [ -e "$SCRATCH/enough" ]; do
		round=$((round % 255 + 1))
		for ((block = 0; block < 32; block++)); do
			echo "aio_write -q -P $round $((block * 16))k 16k"
		done
		printf 'aio_flush\nread -q -P %s 0 512k\n' $round
		pause 0.5
	done
	echo $round >"$SCRATCH/$1.last"
}

outlasts_upgrades() {
	local volume round clients=()
	need_our_driver
	cp "$VM_KO" "$SCRATCH/nvme_qos.ko"
	defer touch "$SCRATCH/enough"
	for volume in one two; do
		export_volume $volume
		rounds $volume | guest_io $volume >"$SCRATCH/$volume.log" 2>&1 &
		clients+=($!)
	done
	for round in 1 2 3; do
		keeps_going one
		keeps_going two
		nvme-qos upgrade "$SCRATCH/nvme_qos.ko"
	done
	keeps_going one
	keeps_going two
	touch "$SCRATCH/enough"
	wait "${clients[0]}"
	wait "${clients[1]}"
	for volume in one two; do
		expect "errors of $volume" "$(sed 's/qemu-io> //g' "$SCRATCH/$volume.log")" = ''
		holds_pattern $volume "$(<"$SCRATCH/$volume.last")" 0 512
	done
}

check "volumes are made" carves_volumes
check "a write is durable without a flush" keeps_unflushed_writes db
check "flushes and discards reach the drive" passes_flushes_and_discards
check "a read-only export takes no write" refuses_writes
check "a volume is exported or otherwise used, never both" excludes_other_users
check "QEMU takes the printed lines, and reconnects to a new daemon" serves_qemu
check "two exports outlast upgrades, with their data" outlasts_upgrades
check "exports of the classes high and low share 4 to 1" first_gets 770 830
check "exports of one class share by the weights of their groups" shares_by_weight
check "the pool is destroyed" destroys_the_pool
