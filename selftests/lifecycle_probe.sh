#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each step of probe fails in turn, and leaves nothing behind.
#
# machines: faults
# long: faults
# driver: nvme_qos admin_timeout=2
# timeout: 1200
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

FAIL_SLAB=/sys/kernel/debug/failslab
FAIL_PAGES=/sys/kernel/debug/fail_page_alloc
# Without a process for each look, as there are hundreds.
read -r ADDRESS < <(drive_address 0)
PCI_DEVICE=/sys/bus/pci/devices/$ADDRESS

# Memory and DMA mappings are the debug kernel's to check.
expect_nothing_left() {
	local path
	for path in "/dev/$NAME"* "$PCI_DEVICE"/{driver,msi_irqs,nvme_qos}; do
		[ ! -e "$path" ] || fail "$1: $path is left"
	done
	reads "$PCI_DEVICE/enable" 0 || fail "$1: the function is left enabled"
	! grep -s "^$NAME-\| ${NAME}q" /proc/interrupts /proc/[0-9]*/comm || fail "$1: these are left"
}

begin_unbound() {
	begin
	NAME=${DISK%n1}
	unbind
}

try_bind() {
	{ echo "$ADDRESS" >"$PCI_DRIVER/bind"; } 2>/dev/null
}

# A probe that gets over its failure has to leave a drive that works.
# conclude_attempt DESCRIPTION
conclude_attempt() {
	if [ -e "$PCI_DEVICE/driver" ]; then
		wait_for 30 test -e "$DEV" || fail "$1: the drive is bound and has no disk"
		read_block
		echo "$ADDRESS" >"$PCI_DRIVER/unbind"
	else
		refusals=$((refusals + 1))
	fi
	expect_nothing_left "$1"
}

# each_command_suffers VITAL FAULT...: at least VITAL of them fail the probe.
each_command_suffers() {
	local passed refusals=0
	begin_unbound
	for ((passed = 0; ; passed++)); do
		inject "${@:2}" on=admin after=$passed
		try_bind || true
		counted faults_fired -gt $passed || break
		[ -e "$PCI_DEVICE/driver" ] || expect "the controller's state" "${DRIVE_STATS[state]}" != running
		conclude_attempt "command $((passed + 1))"
	done
	note "$passed commands, $refusals of them vital"
	expect "probes that failed" $refusals -ge "$1"
}

never_ready() {
	begin_unbound
	inject never-ready
	! try_bind || fail "the drive was bound"
	await_log "does not become ready"
	expect_nothing_left never-ready
}

absent() {
	begin_unbound
	inject remove
	! try_bind || fail "the drive was bound"
	expect_nothing_left absent
}

# starts_from FAULT: what another driver or the firmware may leave behind.
starts_from() {
	begin_unbound
	inject "$1"
	bind
	read_block
}

# Fails the Nth allocation of a probe, and says whether there were so many.
bind_short_of_memory() {
	local left
	{
		echo "$1" >/proc/thread-self/fail-nth
		echo "$ADDRESS" >&3 || true
		read -r left </proc/thread-self/fail-nth || left=0
		echo 0 >/proc/thread-self/fail-nth
	} 2>/dev/null 3>"$PCI_DRIVER/bind"
	[ "$left" = 0 ]
}

# Only allocations within a few calls of the module count. That leaves some for each thing that
# it asks of the kernel, and spares the thousands with which the kernel fills sysfs.
aim_at_module() {
	local size address kind
	read -r _ size _ _ _ address _ < <(grep '^nvme_qos ' /proc/modules)
	for kind in $FAIL_SLAB $FAIL_PAGES; do
		echo 0 >"$kind/verbose"
		echo N >"$kind/ignore-gfp-wait"
		echo "$address" >"$kind/require-start"
		printf '%#x\n' $((address + size)) >"$kind/require-end"
		echo 9 >"$kind/stacktrace-depth"
	done
	echo 0 >$FAIL_PAGES/min-order
}

each_allocation_fails() {
	local nth refusals=0
	[ -d $FAIL_SLAB ] || skip "needs the debug kernel"
	begin_unbound
	aim_at_module
	for ((nth = 1; ; nth++)); do
		bind_short_of_memory $nth || break
		conclude_attempt "allocation $nth"
	done
	note "$((nth - 1)) allocations, $refusals of them vital"
	expect "probes that failed" $refusals -ge 50
}

check "each admin command fails" each_command_suffers 2 error dnr=yes
check "the controller fails at each admin command" each_command_suffers 10 fatal
check "the controller never becomes ready" never_ready
check "the drive is gone" absent
check "the controller has failed before, and ignores a reset" starts_from "fatal until=flr"
check "each allocation fails" each_allocation_fails
