// SPDX-License-Identifier: GPL-2.0
/*
 * The helpers that look at what is above a disk: its page cache, its file systems and their
 * callers. helpers.c includes this.
 */

#include <asm/syscall.h>
#include <linux/backing-dev.h>
#include <linux/hrtimer.h>
#include <linux/memcontrol.h>
#include <linux/pagemap.h>
#include <linux/task_work.h>
#include <linux/unistd.h>
#include <trace/events/writeback.h>

typedef void (*nvme_qos_dirty_probe)(void *, struct folio *, struct address_space *);

/* Only an address, as nothing keeps the mapping of a page that direct I/O has pinned. */
struct address_space *nvme_qos_helper_request_mapping(struct request *rq)
{
	struct bio *bio = rq->bio;
	struct folio *folio;

	if (!bio || !bio_has_data(bio) || bio_flagged(bio, BIO_PAGE_PINNED))
		return NULL;
	folio = page_folio(bio_page(bio));
	if (folio_test_slab(folio) || folio_test_anon(folio) || folio_test_swapcache(folio))
		return NULL;
	if (op_is_write(req_op(rq)) ? !folio_test_writeback(folio) : !folio_test_locked(folio))
		return NULL;
	return READ_ONCE(folio->mapping);
}

struct request_queue *nvme_qos_helper_mapping_queue(struct address_space *mapping)
{
	struct inode *inode = mapping->host;
	struct block_device *bdev;

	if (!inode)
		return NULL;
	bdev = sb_is_blkdev_sb(inode->i_sb) ? I_BDEV(inode) : inode->i_sb->s_bdev;
	return bdev ? bdev_get_queue(bdev) : NULL;
}

struct cgroup *nvme_qos_helper_writeback_cgroup(struct address_space *mapping)
{
#ifdef CONFIG_CGROUP_WRITEBACK
	struct bdi_writeback *wb = mapping->host->i_wb;

	return wb ? wb->blkcg_css->cgroup : NULL;
#else
	return blkcg_root_css->cgroup;
#endif
}

/*
 * Whether the file system on @bdev waits for its writers, to freeze. Its holder is the superblock
 * or, where several share the device, their type, which is smaller: hence the careful reads.
 */
static bool bdev_is_freezing(struct block_device *bdev)
{
	struct super_block *sb = READ_ONCE(bdev->bd_holder);
	typeof(sb->s_writers.frozen) frozen;
	struct block_device *own;

	return sb && !copy_from_kernel_nofault(&own, &sb->s_bdev, sizeof(own)) && own == bdev &&
	       !copy_from_kernel_nofault(&frozen, &sb->s_writers.frozen, sizeof(frozen)) &&
	       frozen != SB_UNFROZEN && frozen != SB_FREEZE_COMPLETE;
}

bool nvme_qos_helper_disk_is_freezing(struct gendisk *disk)
{
	struct block_device *bdev;
	unsigned long number;

	guard(rcu)();
	xa_for_each(&disk->part_tbl, number, bdev)
		if (bdev_is_freezing(bdev))
			return true;
	return false;
}

loff_t nvme_qos_helper_folio_pos(struct folio *folio)
{
	return folio_pos(folio);
}

size_t nvme_qos_helper_folio_size(struct folio *folio)
{
	return folio_size(folio);
}

/* Whether the page that lies so far @back from the start of @folio is tagged for writeback. */
bool nvme_qos_helper_is_tagged_dirty(struct address_space *mapping, struct folio *folio,
				     pgoff_t back)
{
	return folio->index >= back &&
	       xa_get_mark(&mapping->i_pages, folio->index - back, PAGECACHE_TAG_DIRTY);
}

#ifdef CONFIG_TRACEPOINTS
static void match_dirty_folio(struct tracepoint *point, void *found)
{
	if (!strcmp(point->name, "writeback_dirty_folio"))
		*(struct tracepoint **)found = point;
}

/* It is not exported. */
static struct tracepoint *dirty_folio_tracepoint(void)
{
	struct tracepoint *point = NULL;

	for_each_kernel_tracepoint(match_dirty_folio, &point);
	return point;
}
#endif

int nvme_qos_helper_watch_dirty_folios(nvme_qos_dirty_probe probe, void *data)
{
	check_trace_callback_type_writeback_dirty_folio(probe);
#ifdef CONFIG_TRACEPOINTS
	return tracepoint_probe_register(dirty_folio_tracepoint(), probe, data);
#else
	return 0;
#endif
}

void nvme_qos_helper_unwatch_dirty_folios(nvme_qos_dirty_probe probe, void *data)
{
#ifdef CONFIG_TRACEPOINTS
	tracepoint_probe_unregister(dirty_folio_tracepoint(), probe, data);
	/*
	 * It fires under a spinlock, so this is enough. The tracepoints' own grace periods would
	 * lengthen the pause of a live upgrade.
	 */
	synchronize_rcu_expedited();
#endif
}

/*
 * cp(1) moves gigabytes in one call. That call may end short by its contract, as it does for
 * SIGSTOP. No other is cut short: too many programs take that for success.
 */
void nvme_qos_helper_cut_copy_short(void)
{
	if (!(current->flags & PF_USER_WORKER) && !in_compat_syscall() &&
	    syscall_get_nr(current, current_pt_regs()) == __NR_copy_file_range)
		set_thread_flag(TIF_NOTIFY_SIGNAL);
}

bool nvme_qos_helper_can_delay_current(void)
{
	/* Nothing could wait for the task to leave the module's code. */
	if (IS_ENABLED(CONFIG_PREEMPTION) && !IS_ENABLED(CONFIG_TASKS_RCU))
		return false;
	if (!in_task() || current->flags & PF_KTHREAD)
		return false;
	/* Unlike its workers, io_uring's polling thread runs task work under a mutex. */
	return !(current->flags & PF_IO_WORKER) || current->worker_private;
}

/*
 * Whether @rq swaps out memory of the current process's cgroup. Nobody is to wait for another's
 * memory, nor for the machine's where there are no cgroups.
 */
bool nvme_qos_helper_is_own_swap(struct request *rq)
{
#ifdef CONFIG_MEMCG
	struct mem_cgroup *memcg;
	struct folio *folio;

	if (!(rq->cmd_flags & REQ_SWAP) || !bio_has_data(rq->bio) ||
	    current->flags & (PF_KTHREAD | PF_EXITING))
		return false;
	/* A clone comes from another driver's dispatch, which may not sleep. */
	if (rq->end_io)
		return false;
	/* A stacked driver may write a copy. */
	folio = page_folio(bio_page(rq->bio));
	if (!folio_test_swapcache(folio))
		return false;
	guard(rcu)();
	memcg = folio_memcg(folio);
	return memcg && !mem_cgroup_is_root(memcg) && memcg == mem_cgroup_from_task(current);
#else
	return false;
#endif
}

/* @rq may be anybody's. */
bool nvme_qos_helper_request_has_bio(struct request *rq, struct bio *bio)
{
	return data_race(READ_ONCE(rq->bio)) == bio;
}

/* Sleeps for up to twice @ns. Returns false if the task has been killed. */
bool nvme_qos_helper_sleep_killable(u64 ns)
{
	ktime_t time = ns_to_ktime(ns);

	set_current_state(TASK_KILLABLE);
	schedule_hrtimeout_range(&time, ns, HRTIMER_MODE_REL);
	return !fatal_signal_pending(current);
}

/* On success, @func has a reference on the module. */
bool nvme_qos_helper_run_on_return(struct callback_head *work, task_work_func_t func)
{
	if (!try_module_get(THIS_MODULE))
		return false;
	init_task_work(work, func);
	if (!task_work_add(current, work, TWA_RESUME))
		return true;
	module_put(THIS_MODULE);
	return false;
}

/* Returns false, and does not sleep, if the task has something better to do. */
bool nvme_qos_helper_sleep_for_io(unsigned int ms, bool heeds_signals)
{
	if (current->flags & PF_EXITING || current->in_execve || fatal_signal_pending(current) ||
	    (heeds_signals && task_sigpending(current)))
		return false;
	__set_current_state(TASK_KILLABLE);
	io_schedule_timeout(msecs_to_jiffies(ms));
	return true;
}

void nvme_qos_helper_synchronize_rcu_tasks(void)
{
	synchronize_rcu_tasks();
}

void nvme_qos_helper_module_put(struct module *module)
{
	module_put(module);
}
