// SPDX-License-Identifier: GPL-2.0
/*
 * A QEMU plugin that does for TCG what pause-loop exiting does for KVM: a CPU that spins
 * gives up the host's. On a busy host it would else spend its whole time slice waiting
 * for a CPU that is not running, at every cross-call.
 */
#include <sched.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* A lock whose holder is running comes free sooner. */
#define SPINS 64

#define NO_REGISTERS 0

struct block;
struct insn;

/* Debian does not ship qemu-plugin.h. These follow this version of it. */
const int qemu_plugin_version = 7;

void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t plugin, void (*callback)(struct block *, void *),
					   void *data);
void qemu_plugin_register_vcpu_insn_exec_cb(struct insn *insn, void (*callback)(unsigned int, void *),
					    int flags, void *data);
size_t qemu_plugin_tb_n_insns(const struct block *block);
struct insn *qemu_plugin_tb_get_insn(const struct block *block, size_t index);
size_t qemu_plugin_insn_data(const struct insn *insn, void *bytes, size_t size);

static void spun(unsigned int cpu, void *data)
{
	static __thread unsigned int spins;

	if (++spins % SPINS == 0)
		sched_yield();
}

/* A PAUSE ends its block. */
static void translated(struct block *block, void *data)
{
	struct insn *last = qemu_plugin_tb_get_insn(block, qemu_plugin_tb_n_insns(block) - 1);
	char bytes[2];

	if (qemu_plugin_insn_data(last, bytes, sizeof(bytes)) == 2 && !memcmp(bytes, "\xf3\x90", 2))
		qemu_plugin_register_vcpu_insn_exec_cb(last, spun, NO_REGISTERS, NULL);
}

int qemu_plugin_install(uint64_t plugin, const void *info, int count, char **arguments)
{
	qemu_plugin_register_vcpu_tb_trans_cb(plugin, translated, NULL);
	return 0;
}
