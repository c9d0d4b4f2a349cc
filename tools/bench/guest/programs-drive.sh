# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What `programs` finds on its drive: ext4 and XFS, each with a database and two large files.
# The set-up makes the image again when this file changes.

declare -A PARTITION=([ext4]=1 [xfs]=2)

# With pages a tenth full, few rows make a large table: 520 MiB.
create_database() {
	install -d -o postgres -g postgres "$PGDATA"
	"${AS_POSTGRES[@]}" initdb --no-sync --no-instructions --auth trust --set listen_addresses= \
		--set unix_socket_directories="$PGHOST" --set shared_buffers=8MB --set max_connections=10 \
		--set huge_pages=off
	"${AS_POSTGRES[@]}" pg_ctl start --options '-c fsync=off -c wal_level=minimal -c max_wal_senders=0'
	pgbench --initialize --scale 4 --fillfactor 10
	"${AS_POSTGRES[@]}" pg_ctl stop
}

# prepare DISK
prepare() {
	local fs file
	echo $',2047MiB\n,' | sfdisk --quiet "/dev/$1"
	mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 -N 8192 "/dev/$1p${PARTITION[ext4]}"
	mkfs.xfs -q "/dev/$1p${PARTITION[xfs]}"
	mount "/dev/$1p${PARTITION[xfs]}" /mnt
	mount "/dev/$1p${PARTITION[ext4]}" "$MOUNT"
	create_database
	cp -a "$PGDATA" /mnt/
	for fs in "$MOUNT" /mnt; do
		mkdir "$fs/files"
		for file in high low; do
			dd if=/dev/zero of="$fs/files/$file" bs=4M count=128 oflag=direct status=none
		done
		umount "$fs"
	done
}
