# shellcheck shell=bash
#
# The cases of `in-guest` in which systemd and a container runtime set weights, and the
# package's service hands them to the driver. $FIO reads from the slow drive on /srv.
# shellcheck disable=SC2016  # jq has variables too.

DAEMON=nvme-qos.service
# In percentage points. Equal shares would be 17 or more away in every case.
TOLERANCE=4

# bytes_read CGROUP...: from the drive, as a JSON array.
bytes_read() {
	local cgroup device
	device=$(findmnt --raw -no MAJ:MIN /srv)
	for cgroup; do
		sed -n "s/^$device .*rbytes=\([0-9]*\).*/\1/p" "/sys/fs/cgroup/$cgroup/io.stat" | grep . || echo 0
	done | jq -sc .
}

await_readers() {
	local tries
	for ((tries = 0; tries < 60; tries++)); do
		! bytes_read "$@" | jq -e 'all(. > 1048576)' || return 0
		sleep 1
	done
	return 1
}

# expect_shares '[PERCENT, ...]' CGROUP...: a miss is measured again for longer, which
# outweighs a stall of the host.
expect_shares() {
	local seconds before shares
	await_readers "${@:2}"
	sleep 2
	for seconds in 6 20; do
		before=$(bytes_read "${@:2}")
		sleep $seconds
		shares=$(bytes_read "${@:2}" | jq -c --argjson before "$before" '[., $before] | transpose
			| map(.[0] - .[1]) | add as $all | map(. * 1000 / $all | round / 10)')
		echo "# over $seconds s the shares are $shares, and $1 are due" >&3
		! jq -e --argjson due "$1" "[., \$due] | transpose | all(.[0] - .[1] | fabs <= $TOLERANCE)" \
			<<<"$shares" || return 0
	done
	return 1
}

# start_reader UNIT WEIGHT [OPTION]...
start_reader() {
	# shellcheck disable=SC2086
	systemd-run --collect --unit "$1" --property IOWeight="$2" "${@:3}" $FIO --name="$1"
}

units_share_by_weight() {
	trap 'systemctl stop heavy light' EXIT
	systemctl is-active $DAEMON
	start_reader heavy 400
	start_reader light 100
	expect_shares '[80, 20]' system.slice/{heavy,light}.service
}

slices_share_by_weight() {
	trap 'systemctl stop shop.slice mail.slice' EXIT
	systemctl set-property --runtime shop-db.slice IOWeight=300
	start_reader web 100 --slice shop-web
	start_reader db 100 --slice shop-db
	# It has no sibling, so this weight counts for nothing.
	start_reader mail 1000 --slice mail
	expect_shares '[12.5, 37.5, 50]' shop.slice/shop-{web,db}.slice mail.slice
}

# start_container NAME WEIGHT: what `docker run --blkio-weight` asks of its runtime.
start_container() {
	local bundle=/run/bundles/$1
	mkdir -p "$bundle/rootfs"
	cp -d /lib /lib64 "$bundle/rootfs/"
	jq -n --arg name "$1" --arg command "$FIO --name=$1" --argjson weight "$2" '{
		ociVersion: "1.0.2",
		root: {path: "rootfs"},
		process: {args: ($command | split(" ")), cwd: "/", user: {uid: 0, gid: 0}},
		mounts: [
			{destination: "/proc", type: "proc", source: "proc"},
			{destination: "/dev", type: "tmpfs", source: "tmpfs"},
			(("/usr", "/srv") | {destination: ., type: "bind", source: ., options: ["bind", "ro"]})
		],
		linux: {
			namespaces: [{type: ("pid", "mount", "ipc")}],
			cgroupsPath: "/containers/\($name)",
			resources: {blockIO: {$weight}}
		}
	}' >"$bundle/config.json"
	crun run --detach --bundle "$bundle" "$1" </dev/null
}

# Without bfq, the runtime maps 10 to 1,000 onto io.weight's 1 to 10,000: these become 3,940 and 910.
containers_share_by_weight() {
	trap 'crun delete --force heavy; crun delete --force light' EXIT
	start_container heavy 400
	start_container light 100
	expect_shares '[81.2, 18.8]' containers/{heavy,light}
}

weights_outlast_the_daemon() {
	local override=/run/systemd/system/$DAEMON.d
	# shellcheck disable=SC2064
	trap "systemctl stop first second; rm -r $override; systemctl daemon-reload; systemctl start $DAEMON" EXIT
	mkdir -p $override
	printf '[Service]\nRestart=no\n' >$override/stay-dead.conf
	systemctl daemon-reload
	start_reader first 100
	start_reader second 400
	expect_shares '[20, 80]' system.slice/{first,second}.service
	systemctl kill --signal KILL $DAEMON
	expect_shares '[20, 80]' system.slice/{first,second}.service
	[ "$(systemctl is-active $DAEMON)" = failed ]
}
