// SPDX-License-Identifier: GPL-2.0

//! How fast processes may dirty pages while their writeback has a backlog.
//!
//! Once too many pages are dirty the kernel slows all writers alike, whatever their shares. So
//! those who have a backlog may add only as much as the drive takes off it.
//!
//! Swap passes every pause. So while the drive is contended, a process may swap out only its due.

use super::{
    super::{
        debt::Debts,
        device::Device,
        io::Platform,
        math::{scale, SECOND},
        tenant::Owner,
    },
    fill::WHOLE,
    tree::Tree,
};

/// The kernel writes a file back in chunks of half a second. A backlog that lasts longer than this
/// is more than keeps the drive busy, so the pace is halved to run it down.
const LASTING: u64 = SECOND;

/// Writeback that `is_alone` on the drive is in nobody's way. A light tenant may `need_pauses`.
pub(super) fn publish<P: Platform>(
    device: &Device<P>,
    tree: &mut Tree<P>,
    now: u64,
    is_alone: bool,
    need_pauses: bool,
) {
    let debts = Debts(device);
    let is_contended = need_pauses || tree.root().usage.held != 0 && !is_alone;
    tree.for_all(|slot, node, _| {
        let (Some(tenant), Some(group)) = (node.tenant(), device.groups.get(slot)) else {
            return;
        };
        if !matches!(tenant.owner(), Owner::Cgroup(_)) {
            let is_paced = is_contended && (node.usage.written != 0 || group.pace.get() != 0);
            let due = scale(device.plan.capacity.get(), node.due, WHOLE);
            return group.pace.set(if is_paced { due } else { 0 });
        }
        if is_alone || node.usage.held == 0 {
            if group.pace.get() != 0 {
                group.pace.set(0);
                debts.forgive_backlog(slot);
            }
            return;
        }
        if group.pace.get() == 0 {
            node.paced_since = now;
        }
        // In a pause its rate dwindles.
        let least = scale(device.plan.capacity.get(), node.due, 8 * WHOLE);
        let is_lasting = now.saturating_sub(node.paced_since) > LASTING;
        let parts = debts.paced_for(now, slot).max(1) << u32::from(is_lasting);
        group.pace.set(scale(node.rate.max(least), 1, parts));
    });
}
