#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The driver's meter, through `nvme-qos top` and `metrics`.
#
# machines: isolation
# shellcheck disable=SC2016  # jq has variables too.
# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

use_drive 1

counts_a_lone_tenant() {
	need_our_driver
	nvme-qos top "$DISK" --json --interval 500ms --count 100 >"$SCRATCH/samples" &
	wait_for 20 test -s "$SCRATCH/samples"
	ionice -c3 dd if="$DEV" of=/dev/null bs=8k count=25 iflag=direct status=none
	wait_for 10 jq -es '[.[][] | .seconds as $seconds | .classes[3].tenants[] | .read_bps * $seconds]
		| add // 0 | round == 25 * 8192' "$SCRATCH/samples"
}

screen_shows() {
	tmux capture-pane -p >"$SCRATCH/screen"
	grep -qE "$1" "$SCRATCH/screen"
}

await_screen() {
	wait_for 20 screen_shows "$1" || fail "no '$1' in: $(<"$SCRATCH/screen")"
}

works_in_a_terminal() {
	local held_back='^  fio\[[0-9]+\].* 20% +(19|20|21)% .* share$'
	need_our_driver
	LANG=C.UTF-8 tmux -u new-session -d -x 120 -y 30 \
		"before=\$(stty -g); nvme-qos top -i $((500 * SLOWNESS))ms; echo status \$?; [ \$before = \$(stty -g) ] && echo sane; read -r _"
	defer tmux kill-server
	await_screen 'next drive \(1 of 3\)'
	tmux send-keys Tab
	await_screen "$held_back"
	screen_shows 'Throughput.*P99.*Window'
	tmux resize-window -x 60 -y 12
	await_screen '^CLASS, TENANT +DUE +GOT +THROUGHPUT +WAITED +P99'
	tmux send-keys q
	await_screen '^sane'
	screen_shows '^status 0'
}

# The block layer counts the same requests, over a slightly longer time.
agrees_with_the_block_layer() {
	local before
	need_our_driver
	before=$(completed_requests)
	nvme-qos top "$DISK" --json --interval "${SLOWNESS}s" >"$SCRATCH/figures"
	cat "$SCRATCH/figures"
	jq -e --argjson all $(($(completed_requests) - before)) '.[0] | .seconds as $seconds | .classes
		| (map(.iops) | add * $seconds) as $counted
		| $counted <= $all and $counted > $all / 4
		and (.[3] | .held_by == "share" and .wait_us > .drive_us and .p50_us <= .p99_us)
		and .[3].wait_us > .[1].wait_us' "$SCRATCH/figures"
}

exports_metrics() {
	need_our_driver
	nvme-qos metrics "$DISK" --interval $((300 * SLOWNESS))ms --output "$SCRATCH/metrics"
	grep -E '^nvme_qos_tenant_due_share_ratio\{.*class="high",name="fio",.*\} 0.8$' "$SCRATCH/metrics"
	grep -E '^nvme_qos_tenant_kept_speed_ratio\{.*class="low",name="fio",.*\} 0\.[0-9]+$' "$SCRATCH/metrics"
	expect "the base latency" "$(get_qos base_latency_now_us)" -ge 4000
}

needs_root() {
	need_our_driver
	chmod a+r "/dev/${DISK%n1}"
	expect_error "cannot read the figures of ${DISK%n1}: Permission denied" \
		setpriv --reuid 65534 nvme-qos top "$DISK"
}

# The drive takes 4 ms for a read. Nobody has competed yet, so the command has to measure that.
warns_of_an_impossible_target() {
	need_our_driver
	expect "the base latency" "$(get_qos base_latency_now_us)" = 0
	defer set_qos high/latency_target_us 0
	nvme-qos set "$DISK" high.latency_target=1ms 2>"$SCRATCH/said"
	grep 'high.latency_target = 1ms is set but cannot be met' "$SCRATCH/said"
	expect "the target" "$(get_qos high/latency_target_us)" = 1000
	nvme-qos set "$DISK" high.latency_target=10s 2>"$SCRATCH/said"
	expect "the warning" "$(<"$SCRATCH/said")" = ""
}

check "set warns of a target below what the drive can do" warns_of_an_impossible_target
check "top counts every byte of a tenant that bypasses the scheduler" counts_a_lone_tenant
check "the meter is for root only" needs_root
# One load for the rest, as fio is slow to start.
emu "$DRIVE" slow factor=$((8 * SLOWNESS)) >/dev/null
[ ! -d /sys/module/nvme_qos ] || start_tenants "$DISK" 'high,0,iodepth=256 low,0,iodepth=256' 1
check "top shows who is held back in a terminal, resizes, and leaves it sane" works_in_a_terminal
check "its figures agree with the block layer's" agrees_with_the_block_layer
check "metrics has them as Prometheus text" exports_metrics
[ ! -d /sys/module/nvme_qos ] || stop_tenants
emu "$DRIVE" slow factor=1 >/dev/null
