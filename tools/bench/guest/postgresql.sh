# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034  # PGBENCH is for `programs`.
#
# The database of `programs`, whose $MOUNT it uses: Debian's PostgreSQL with pgbench's
# tables, and so little memory that nearly every query reads from the drive.

PATH+=:$(echo /usr/lib/postgresql/*/bin)
export PGDATA=$MOUNT/postgresql PGHOST=/tmp PGUSER=postgres
AS_POSTGRES=(setpriv --reuid postgres --regid postgres --clear-groups)
PGBENCH=(pgbench --no-vacuum --protocol prepared --client 2 --time 3600 --log)
DATABASE_CGROUP=/sys/fs/cgroup/postgresql
DATABASE_MEMORY=48M

postmaster='' has_class=''

is_database_ready() {
	kill -0 "$postmaster" 2>/dev/null || die "PostgreSQL did not start: $(tail -n 5 /tmp/postgresql.log)"
	[[ -e $PGDATA/postmaster.pid && $(<"$PGDATA/postmaster.pid") == *$'\nready'* ]]
}

# start_database [CLASS]: not by pg_ctl, whose sleeps are long under dilation.
#
# Under nvme-qos the class is the cgroup's. No in-tree scheduler lets a process go below the
# class of its cgroup, so there the server's processes inherit a priority.
# shellcheck disable=SC2154  # `programs` sets $disk.
start_database() {
	local priority=0
	has_class=${1:-}
	echo +memory >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p $DATABASE_CGROUP
	echo $DATABASE_MEMORY >$DATABASE_CGROUP/memory.max
	if [[ $# != 0 && -d /sys/block/$disk/device/qos ]]; then
		echo +io >/sys/fs/cgroup/cgroup.subtree_control
		/src/build/nvme-qos assign --class "$1" --cgroup $DATABASE_CGROUP >/dev/null
	elif [ $# != 0 ]; then
		priority=${IONICE[$1]}
	fi
	(
		echo 0 >$DATABASE_CGROUP/cgroup.procs
		exec ionice -c "$priority" "${AS_POSTGRES[@]}" postgres
	) &>/tmp/postgresql.log &
	postmaster=$!
	wait_for 60 is_database_ready || die "PostgreSQL does not get ready"
}

stop_database() {
	[ -n "$postmaster" ] || return 0
	kill -INT "$postmaster" 2>/dev/null || true
	wait "$postmaster" || true
	postmaster=''
	rmdir $DATABASE_CGROUP
	# The next row's database is to share an account with the other program again.
	[ -z "$has_class" ] || echo -io >/sys/fs/cgroup/cgroup.subtree_control
}

# count_transactions FROM TO LOG: those of pgbench's log that ended between two times, in microseconds.
count_transactions() {
	awk -v from="$1" -v to="$2" '{ end = $5 * 1e6 + $6; count += from <= end && end < to } END { print count + 0 }' "$3"
}
