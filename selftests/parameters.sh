#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The module's parameters and a drive's power saving can be read, and changed as it runs.
#
# machines: faults
# driver: nvme_qos io_timeout=7
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

TOLERANCE=power/pm_qos_latency_tolerance_us

all_are_shown() {
	local name
	need_our_driver
	for name in $(modinfo --field parm "$VM_KO" | cut -d : -f 1); do
		cat "$PARAMETERS/$name"
	done
	expect "what was given, and defaults" \
		"$(cat "$PARAMETERS"/{io_timeout,max_retries,isolate_failed} | xargs)" = "7 5 Y"
}

bad_values_change_nothing() {
	local setting before
	with_parameter quirks " 1234:5678 : no_apst "
	before=$(cat "$PARAMETERS"/*)
	for setting in io_timeout=0 admin_timeout=soon max_retries=256 isolate_failed=2 quirks=1:2:no_apts; do
		expect_error "Invalid argument" set_parameter "${setting%%=*}" "${setting#*=}"
	done
	expect_error "Permission denied" set_parameter direct_queues 1
	expect "the parameters" "$(cat "$PARAMETERS"/*)" = "$before"
	expect quirks "$(<"$PARAMETERS/quirks")" = 1234:5678:no_apst
}

retries_change_at_once() {
	begin
	with_parameter max_retries 1
	inject error on=read count=all
	expect_error "error reading" read_block
	expect_count faults_fired = 2
}

the_next_bind_takes_them() {
	begin
	with_parameter io_timeout 240
	with_parameter default_ps_max_latency_us 0
	with_parameter quirks "$(drive_address 0):disable_write_zeroes"
	unbind
	bind
	expect io_timeout "$(<"/sys/block/$DISK/queue/io_timeout")" = 240000
	expect "power saving" "$(drive_stat apst) $(<"$CONTROLLER/$TOLERANCE")" = "false 0"
	expect "bytes of zeroes" "$(<"/sys/block/$DISK/queue/write_zeroes_max_bytes")" = 0
	grep -qx disable_write_zeroes "$CONTROLLER/quirks"
}

power_saving_follows_the_tolerance() {
	begin
	expect "power saving" "$(drive_stat apst)" = true
	echo 0 >"$CONTROLLER/$TOLERANCE"
	expect "power saving" "$(drive_stat apst)" = false
	echo 1 >"$CONTROLLER/reset_controller"
	expect "power saving after a reset" "$(drive_stat apst)" = false
	echo any >"$CONTROLLER/$TOLERANCE"
	expect "power saving" "$(drive_stat apst)" = true
}

a_model_has_its_quirk() {
	begin 2
	expect "quirks, and power saving" "$(grep apst "$CONTROLLER/quirks") $(drive_stat apst)" = "no_apst false"
}

check "every parameter has a file" all_are_shown
check "a bad value is refused" bad_values_change_nothing
check "max_retries acts at once" retries_change_at_once
check "timeouts, power saving and one drive's quirks act at its next bind" the_next_bind_takes_them
check "a drive's own latency tolerance acts at once" power_saving_follows_the_tolerance
check "a model that dies in its sleep stays awake" a_model_has_its_quirk
