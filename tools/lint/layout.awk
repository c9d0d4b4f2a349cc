# SPDX-License-Identifier: GPL-2.0
#
# The checks of `layout`. Each file comes after `module=PATH`, such as io/queue.

BEGIN {
	count = split(layers, names, " ")
	for (level = 1; level <= count; level++)
		for (peer = split(names[level], peers, ","); peer > 0; peer--)
			level_of[peers[peer]] = level
}

BEGINFILE {
	file_of[module] = FILENAME
	text = ""
}

/^mod tests \{/ { nextfile }

{
	gsub(/'([^'\\]|\\.)'|"([^"\\]|\\.)*"/, "0")
	sub(/\/\/.*/, "")
	text = text " " $0
}

match($0, /^(pub(\(\w+\))? )?(struct|enum) (\w+)/, found) { defines[module, found[4]] }

match($0, /^impl(<.*>)? (\w+)(<.*>)? \{/, found) && !/ for / { extends[module, found[2]] }

/^ +pub(\(\w+\))? \w+: (Mutex|SpinLock|SpinLockIrq)</ {
	complain(FILENAME ":" FNR, "a lock must be private to its type")
}

ENDFILE {
	count = patsplit(text, token, /\w+|::|[^[:space:]]/)
	for (at = 1; at <= count; at++) {
		is_export = token[at] == "use" && token[at - 1] ~ /^(pub|\))$/
		if (token[at] == "use") {
			at++
			read_tree("")
		} else if (token[at + 1] == "::" && token[at - 1] != "::") {
			read_tree("")
		}
	}
}

function complain(where, what) {
	print where ": " what >"/dev/stderr"
	status = 1
}

# Reads a::b or a::{b, c::d} from the token `at` on, and notes each path in it.
function read_tree(path,    name) {
	for (; token[at] ~ /^\w+$/; at++) {
		name = token[at]
		if (name != "self" || path == "")
			path = path == "" ? name : path "/" name
		if (token[++at] != "::")
			break
	}
	if (token[at] == "{" && token[at - 1] == "::") {
		while (token[at] != "}" && token[++at] != "}" && at < count)
			read_tree(path)
		at++
		return
	}
	if (token[at] == "*")
		at++
	if (token[at] == "as") {
		name = token[at + 1]
		at += 2
	}
	if (is_export)
		exports[module, name] = path
	else
		imports[module][path]
}

function child(parent, name) {
	return parent == "" ? name : parent "/" name
}

# The module that defines what `path` names in the module `from`; `from` if it is another crate's.
function resolve(from, path,    parts, count, i) {
	count = split(path, parts, "/")
	if (parts[1] !~ /^(crate|super|self)$/ && !(child(from, parts[1]) in file_of))
		return from
	for (i = 1; i <= count; i++) {
		if (parts[i] == "crate")
			from = ""
		else if (parts[i] == "super")
			sub(/\/?\w+$/, "", from)
		else if (child(from, parts[i]) in file_of)
			from = child(from, parts[i])
		else if ((from, parts[i]) in exports)
			return resolve(from, exports[from, parts[i]])
		else if (parts[i] != "self")
			break
	}
	return from
}

function folder(module) {
	sub(/\/.*/, "", module)
	return module
}

# The crate's root has the level 0.
function level_is_below(to, from) {
	return to != "" && (from == "" || level_of[folder(to)] > level_of[folder(from)])
}

# Walks the imports depth first. `trail` is the way so far.
function visit(module, trail,    target) {
	trail = trail (trail == "" ? "" : " -> ") file_of[module]
	if (state[module] == "open")
		complain(file_of[module], "an import cycle: " substr(trail, index(trail, file_of[module])))
	if (state[module] != "")
		return
	state[module] = "open"
	if (module in edges)
		for (target in edges[module])
			visit(target, trail)
	state[module] = "done"
}

END {
	PROCINFO["sorted_in"] = "@ind_str_asc"
	for (module in file_of)
		if (module != "" && !(folder(module) in level_of))
			complain(file_of[module], "it is in none of the layers")
	for (module in imports)
		for (path in imports[module]) {
			target = resolve(module, path)
			if (folder(target) != folder(module)) {
				if (!level_is_below(target, module) && !seen[module, target]++)
					complain(file_of[module], "it imports " file_of[target] ", which is not below it")
			} else if (target != module) {
				edges[module][target]
			}
		}
	for (module in edges)
		visit(module, "")
	for (pair in extends) {
		split(pair, parts, SUBSEP)
		if (!(pair in defines))
			complain(file_of[parts[1]], "it adds methods to " parts[2] ", which another file defines")
	}
	exit status
}
