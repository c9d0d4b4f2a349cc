# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Turns --drive and --emu into QEMU arguments and emulator processes. Part of
# `run`, whose $run_dir and $qemu_args it uses.
# shellcheck disable=SC2154

declare -A emulator_pids=()

# Drive N sits alone behind a hot-plug port, so its address is 0000:(N+1):00.0.
add_port() {
	qemu_args+=(-device "pcie-root-port,id=port$1,chassis=$(($1 + 1)),addr=$(printf %x $(($1 + 8)))")
}

# add_backend ID SIZE BACKING OPTIONS
add_backend() {
	local source bytes
	bytes=$(numfmt --from=iec "$2" 2>/dev/null) || die "--drive: '$2' is not a size such as 512M"
	case $3 in
	null) source="driver=null-co,size=$bytes" ;;
	*)
		[ -e "$3" ] || truncate --size "$bytes" "$3"
		source="format=raw,file=$3,cache=unsafe,discard=unmap"
		;;
	esac
	qemu_args+=(-drive "if=none,id=$1,$source$4")
}

# add_qemu_drive INDEX SPEC
add_qemu_drive() {
	local id=drive$1 size=1G image='' backend='' properties='' namespaces=() items item fields nsid=0
	local shared=off first_port=''
	IFS=, read -ra items <<<"$2"
	for item in "${items[@]}"; do
		case $item in
		default) ;;
		multiport) shared=on ;;
		port_of=*) first_port=drive${item#*=} ;;
		size=*) size=${item#*=} ;;
		image=*) image=${item#*=} ;;
		ns=*) namespaces+=("${item#*=}") ;;
		iops=* | bps=*) backend+=",throttling.${item%%=*}-total=${item#*=}" ;;
		throttling.*=*) backend+=",$item" ;;
		*=*) properties+=",$item" ;;
		*) die "--drive: '$item' is not KEY=VALUE" ;;
		esac
	done
	if [ -n "$first_port" ]; then
		qemu_args+=(-device "nvme,id=$id,bus=port$1,serial=$first_port,subsys=$first_port-subsys$properties")
		return
	elif [ "$shared" = on ]; then
		qemu_args+=(-device "nvme-subsys,id=$id-subsys,nqn=$id")
		properties+=",subsys=$id-subsys"
		[ "${#namespaces[@]}" != 0 ] || namespaces=("$size")
	fi
	if [ "${#namespaces[@]}" = 0 ]; then
		add_backend "${id}n1" "$size" "${image:-$run_dir/${id}n1.img}" "$backend"
		properties+=",drive=${id}n1"
	elif [ -n "$image" ] && [ "$image" != null ]; then
		die "--drive: image=FILE backs one namespace and cannot go with ns= or multiport"
	fi
	qemu_args+=(-device "nvme,id=$id,bus=port$1,serial=$id$properties")
	for item in "${namespaces[@]}"; do
		IFS=: read -ra fields <<<"$item"
		nsid=$((nsid + 1))
		add_backend "${id}n$nsid" "${fields[0]}" "${image:-$run_dir/${id}n$nsid.img}" "$backend"
		fields[0]="nvme-ns,bus=$id,drive=${id}n$nsid,shared=$shared"
		qemu_args+=(-device "$(IFS=,; echo "${fields[*]}")")
	done
}

# add_emulated_drive INDEX ARGUMENTS
add_emulated_drive() {
	local id=drive$1 arguments tries
	local socket=$run_dir/$id.sock control=$run_dir/$id.control log=$run_dir/$id.log
	[ -x "$BUILD/ssd-emu" ] || die "build/ssd-emu is missing: run 'make tools'"
	# xargs splits at spaces and honours quotes, but expands nothing.
	xargs -r printf '%s\0' <<<"${2//@RUN@/$run_dir}" >"$run_dir/$id.args" ||
		die "--emu: cannot split '$2' into arguments"
	mapfile -d '' arguments <"$run_dir/$id.args"
	setpriv --pdeathsig KILL "$BUILD/ssd-emu" --socket "$socket" --control "$control" \
		"${arguments[@]}" >"$log" 2>&1 </dev/null &
	emulator_pids[$id]=$!

	# Ageing a drive before it listens can take a while.
	for ((tries = 0; tries < 3000; tries++)); do
		[ -S "$socket" ] && [ -S "$control" ] && break
		kill -0 "$!" 2>/dev/null || die "ssd-emu $2: $(<"$log")"
		sleep 0.02
	done
	qemu_args+=(
		-device "{\"driver\":\"vfio-user-pci\",\"id\":\"$id\",\"bus\":\"port$1\",
			\"x-msg-timeout\":60000,\"socket\":{\"type\":\"unix\",\"path\":\"$socket\"}}"
		-chardev "socket,id=$id-control,path=$control"
	)
	add_serial_port "$id" "$id-control"
}

# Fails if an emulator crashed or saw the host break the protocol.
stop_emulators() {
	local id tries status result=0
	for id in "${!emulator_pids[@]}"; do
		# It leaves by itself, with its verdict, once QEMU has hung up.
		for ((tries = 0; tries < 500; tries++)); do
			kill -0 "${emulator_pids[$id]}" 2>/dev/null || break
			sleep 0.02
		done
		kill "${emulator_pids[$id]}" 2>/dev/null || true
		status=0
		wait "${emulator_pids[$id]}" || status=$?
		[ "$status" != 0 ] || continue
		echo "nvme-qos: the ssd-emu of $id ended with status $status:" >&2
		tail -n 20 "$run_dir/$id.log" >&2
		result=1
	done
	emulator_pids=()
	return "$result"
}
