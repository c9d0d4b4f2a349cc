# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# For scripts inside the VM: switching drivers, finding drives, and talking to
# what emulates them. DRIVE is a drive's number, in the order given to `run`.

# pause SECONDS: sleep without starting a process, which takes 60 ms under TCG.
pause() {
	read -r -t "$1" <>/run/silence || true
}

# pause_on_host SECONDS: on the host's clock, and so an ssd-emu's, whatever `run --dilate` says.
pause_on_host() {
	local us
	printf -v us %.0f "$1e6"
	printf -v us %07d $((us / ${VM_DILATE:-1}))
	pause "${us::-6}.${us: -6}"
}

# wait_for SECONDS COMMAND...: until COMMAND succeeds.
wait_for() {
	local deadline=$((SECONDS + $1 * ${VM_SLOWNESS:-1}))
	shift
	until "$@"; do
		[ "$SECONDS" -le "$deadline" ] || return 1
		# Looking often would take a CPU of a debug kernel from what is waited for.
		if [ -z "${VM_SLOWNESS:-}" ]; then pause_on_host 0.05; else pause_on_host 0.5; fi
	done
}

# has_ended PID. Not with `$(<FILE)`, which ends the shell if the process has just gone.
has_ended() {
	local stat=''
	read -r stat 2>/dev/null <"/proc/$1/stat" || true
	[[ -z $stat || $stat == *') Z '* ]]
}

# drive_kind [DRIVE]: qemu or emu.
drive_kind() {
	local kinds
	read -ra kinds <<<"$VM_DRIVES"
	echo "${kinds[${1:-0}]}"
}

# drive_address [DRIVE]: its PCI address.
drive_address() {
	printf '0000:%02x:00.0\n' $((${1:-0} + 1))
}

# drive_disks [DRIVE]: the names of its disks, under either driver.
drive_disks() {
	local disk result=1
	for disk in "/sys/bus/pci/devices/$(drive_address "${1:-0}")"/nvme*/nvme*/nvme*; do
		disk=${disk##*/}
		# Under multipath, nvme0c1n1 is a hidden path to nvme0n1.
		[[ $disk != *c* ]] || disk=${disk%c*}n${disk##*n}
		[ -e "/sys/block/$disk" ] || continue
		echo "$disk"
		result=0
	done
	return "$result"
}

# load_driver nvme_qos|nvme [PARAMETER]...: returns once the disks are there.
load_driver() {
	local name=$1 device
	shift
	if [ "$name" = nvme_qos ]; then
		insmod "$VM_KO" "$@"
		return
	fi
	modprobe nvme "$@" || return
	# The in-tree driver probes and scans in the background.
	for device in /sys/bus/pci/devices/0000:??:00.0; do
		[[ $(<"$device/class") == 0x0108* ]] || continue
		device=${device%:*}
		wait_for 30 drive_disks $((16#${device##*:} - 1)) >/dev/null || return
	done
}

# The elevator's module is beside the driver's.
load_elevator() {
	[ -d /sys/module/nvme_qos_iosched ] || insmod "${VM_KO%/*}/nvme_qos_iosched.ko"
}

unload_drivers() {
	[ ! -d /sys/module/nvme_qos ] || rmmod nvme_qos || return
	[ -d /sys/module/nvme ] || return 0
	# Just after loading, it may still be reading partition tables.
	wait_for 1 grep -qx 0 /sys/module/nvme/refcnt || true
	rmmod nvme
}

# ask_port PORT TEXT LINE: sends LINE and prints the first reply that contains TEXT.
ask_port() {
	local port fd reply=''
	read -r port <"/run/port-$1" || return
	# The port is busy while another process has it open.
	wait_for 30 eval "{ exec {fd}<>$port; } 2>/dev/null" || return
	printf '%s\n' "$3" >&"$fd"
	until [[ $reply == *"$2"* ]]; do
		read -r -t 60 -u "$fd" reply || { reply='' && break; }
	done
	exec {fd}>&-
	[ -n "$reply" ] || { echo "no reply on port $1 to: $3" >&2 && return 1; }
	printf '%s\n' "${reply%$'\r'}"
}

# qmp COMMAND [JSON_ARGUMENTS]: prints QEMU's reply, {"return": ...}.
qmp() {
	local id=$BASHPID-$SRANDOM arguments=${2:-'{}'} reply
	# Only the first greeting counts; QEMU refuses the others harmlessly.
	reply=$(ask_port monitor "\"$id\"" '{"execute":"qmp_capabilities"}
		{"execute":"'"$1"'","arguments":'"$arguments"',"id":"'"$id"'"}') || return
	[[ $reply != *'"error": {'* ]] || { echo "qmp $1: $reply" >&2 && return 1; }
	printf '%s\n' "$reply"
}

# hmp LINE: a command of the human monitor.
hmp() {
	local reply
	reply=$(qmp human-monitor-command "$(jq -nc --arg line "$*" '{"command-line": $line}')") &&
		jq -j .return <<<"$reply"
}

# emu DRIVE REQUEST...: one request to an ssd-emu's control socket; prints the JSON reply.
emu() {
	ask_port "drive$1" '{' "${*:2}"
}

# throttle DRIVE IOPS [BYTES_PER_SECOND]: the first namespace of a QEMU drive; 0 lifts a limit.
throttle() {
	qmp block_set_io_throttle '{"device":"drive'"$1"'n1","iops":'"$2"',"bps":'"${3:-0}"',
		"iops_rd":0,"iops_wr":0,"bps_rd":0,"bps_wr":0}' >/dev/null
}

# trace_drives on|off EVENT...: QEMU's trace events, such as pci_nvme_io_cmd.
trace_drives() {
	local enable=false event
	[ "$1" = off ] || enable=true
	for event in "${@:2}"; do
		qmp trace-event-set-state '{"name":"'"$event"'","enable":'$enable'}' >/dev/null || return
	done
}

# traced 'EVENT...' COMMAND...: prints the events that QEMU logged while COMMAND ran.
traced() {
	local events start status=0
	read -ra events <<<"$1"
	start=$(wc -c <"$VM_RUN/qemu.log")
	trace_drives on "${events[@]}" || return
	"${@:2}" >&2 || status=$?
	trace_drives off "${events[@]}" || return
	tail -c "+$((start + 1))" "$VM_RUN/qemu.log"
	return "$status"
}

# unplug_drive DRIVE: asks the guest to give the drive up, and waits until it has.
unplug_drive() {
	qmp device_del '{"id":"drive'"$1"'"}' >/dev/null &&
		wait_for 60 test ! -e "/sys/bus/pci/devices/$(drive_address "$1")"
}

# plug_drive DRIVE: puts a QEMU drive with the data of the unplugged one into its slot.
plug_drive() {
	local node=plugged$SRANDOM
	qmp blockdev-add '{"driver":"file","node-name":"'$node'","locking":"off",
		"filename":"'"$VM_RUN/drive$1"'n1.img"}' >/dev/null &&
		wait_for 10 qmp device_add '{"driver":"nvme","id":"drive'"$1"'","bus":"port'"$1"'",
			"serial":"drive'"$1"'","drive":"'$node'"}' >/dev/null &&
		wait_for 60 test -e "/sys/bus/pci/devices/$(drive_address "$1")"
}
