#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The last release's module is replaced by today's under a verifying load.
#
# machines: pools
# long: pools
# driver: none
# shellcheck source=selftests/pool_lib.sh
. "$(dirname "$0")/pool_lib.sh"

OLD=/src/build/released

# upgrades_with COMMAND: the pool is the release's own work.
upgrades_with() {
	local report
	[ -e $OLD/nvme_qos.ko ] || skip "needs 'make released'"
	[ "$(modinfo -F vermagic $OLD/nvme_qos.ko)" = "$(modinfo -F vermagic "$VM_KO")" ] ||
		skip "the release is built for another kernel"
	defer unload_drivers
	VM_KO=$OLD/nvme_qos.ko load_driver nvme_qos
	$OLD/nvme-qos pool create tank "$(drive_address 1)" --yes
	defer nvme-qos pool destroy tank --yes
	$OLD/nvme-qos volume create tank/db --size 8M --class low
	use_drive 1
	set_qos low/weight 3
	start_verifying /dev/tank/db
	keeps_going db

	report=$("$1" --json upgrade "$VM_KO" --old $OLD/nvme_qos.ko)
	note "the controllers were started by: $(jq -c '[.drives[].started_by]' <<<"$report")"
	keeps_going db
	stop_verifying
	reads_in_class db 1 low
	expect "low's weight" "$(get_qos low/weight)" = 3
}

check "today's command upgrades the release's module" upgrades_with nvme-qos
check "so does the release's command" upgrades_with $OLD/nvme-qos
