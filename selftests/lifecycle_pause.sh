#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Resets, sleep, PCI errors and CPU hot plug are a pause to the load, and keep the cache safe.
# None may wait for io_timeout, which is longer than this test may take.
#
# machines: faults
# long: faults
# driver: nvme_qos io_timeout=3600
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

# pauses_load DRIVE COMMAND...
pauses_load() {
	begin "$1"
	set_qos window_kb 64
	start_load
	"${@:2}"
	stop_load
	expect health "$(<"$CONTROLLER/health")" = good
}

reset_often() {
	for _ in {1..10}; do
		echo 1 >"$CONTROLLER/reset_controller"
		await_load 1
	done
	expect_count resets = 10
}

reset_function() {
	echo 1 >"$(pci_device)/reset"
	expect_count function_resets = 1 shutdowns = 1
}

# The kernel suspends every device and all CPUs but one, and then turns back by itself.
suspend_devices() {
	echo 0 >/sys/module/suspend/parameters/pm_test_delay
	echo processors >/sys/power/pm_test
	defer eval "echo none >/sys/power/pm_test"
	echo deep >/sys/power/mem_sleep
	echo mem >/sys/power/state
	expect_count shutdowns = 1
}

# The load itself is frozen before the drive is, so it is the cache that is at stake.
sleep_saves_cache() {
	begin
	write_random "$SCRATCH/data" 1 20
	suspend_devices
	inject power-loss
	expect_data "$SCRATCH/data" 20
}

# report_pci_error ERROR MESSAGE: of the link above the drive.
report_pci_error() {
	hmp pcie_aer_inject_error "port$DRIVE" "$1"
	await_log "$2"
}

set_cpu() {
	echo "$1" >/sys/devices/system/cpu/cpu1/online
}

# cycle_cpu COMPLETION
cycle_cpu() {
	set_qos completion "$1"
	defer set_cpu 1
	for _ in 1 2 3; do
		set_cpu 0
		await_load 8
		set_cpu 1
		await_load 8
	done
	expect_count aborts = 0 resets = 0
}

# The queues of a CPU that was offline then work later.
restart_without_cpu() {
	begin
	defer set_cpu 1
	set_cpu 0
	unbind
	bind
	echo 1 >"$CONTROLLER/reset_controller"
	set_cpu 1
	start_load --cpus_allowed=1
	stop_load
	! logged "lost an interrupt" || fail "the queue of CPU 1 has no interrupt"
}

check "controller resets" pauses_load 0 reset_often
check "controller resets with the interrupt pin" pauses_load 2 reset_often
check "a PCI function reset through sysfs" pauses_load 0 reset_function
check "the same with the interrupt pin" pauses_load 2 reset_function
check "suspend and resume" pauses_load 0 suspend_devices
check "suspend makes the cache safe" sleep_saves_cache
check "a non-fatal PCI error" pauses_load 0 report_pci_error POISON_TLP "device recovery successful"
check "a fatal PCI error" pauses_load 0 report_pci_error MALF_TLP "device recovery successful"
check "a fatal PCI error on QEMU's drive" pauses_load 3 report_pci_error MALF_TLP "device recovery successful"
check "CPU hot plug" pauses_load 0 cycle_cpu irq
check "CPU hot plug under completion=poll" pauses_load 0 cycle_cpu poll
check "probe and reset while a CPU is offline" restart_without_cpu
