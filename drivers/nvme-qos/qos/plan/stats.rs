// SPDX-License-Identifier: GPL-2.0

//! What `nvme-qos top` and `why` read of the groups. It takes no memory before the first reader.

use super::{
    super::{
        group::GROUPS,
        io::Platform,
        math::{add, narrow, scale},
        meter::Progress,
        rules::WHOLE_DRIVE,
        tenant::Tenant,
    },
    fill::WHOLE,
    model::Model,
    tree::Tree,
};

/// What one group has done. The counts only grow, and wrap around.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupStats {
    /// Whose they are. A common group is process 0.
    pub tenant: Tenant,
    /// When the counts began, which tells them from earlier ones of the same tenant.
    pub since: u64,
    /// What it has kept of its speed.
    pub progress: Progress,
    /// For how much of its active time a cap has held it within its share.
    pub capped_ns: u64,
    /// What it has been charged, which is in proportion to its part of the drive.
    pub charged: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Requests of any kind.
    pub requests: u64,
    /// Its due when it was last active, in millionths.
    pub due: u32,
    /// Progress that counts only once another request shows that the tenant has not ended.
    withheld_ns: u64,
}

impl GroupStats {
    /// The length of the table that [`super::Planner::keep_stats`] takes.
    pub const COUNT: usize = GROUPS;
}

/// How the rules and the tree stand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TreeStats {
    /// Of the rules in force.
    pub serial: u32,
    /// How many those are.
    pub rules: usize,
    /// The cgroups and volumes that are in use.
    pub branches: usize,
    /// In how many periods a cgroup has had to share another's account.
    pub crowded: u64,
    /// The percentage of the floors that is in force.
    pub floors_percent: u32,
    /// A bit for each of the rules' distinct latency targets that is found impossible, from the
    /// shortest up.
    pub targets_unmet: u32,
}

/// Adds the `period` that has ended.
pub(super) fn count<P: Platform>(
    table: &mut [GroupStats],
    tree: &Tree<P>,
    model: &Model,
    now: u64,
    period: u64,
) {
    for (slot, node) in tree.awake().filter(|(_, node)| node.is_leaf) {
        let Some(stats) = table.get_mut(slot) else {
            continue;
        };
        if stats.since == 0 {
            (stats.tenant, stats.since) = (node.key, now.max(1));
        }
        if !node.is_active {
            continue;
        }
        let usage = &node.usage;
        // Its first request was counted for a common group.
        let has_begun = usage.busy != 0 || stats.progress.active_ns != 0;
        if node.tenant().is_some() && model.parallelism != 0 && has_begun {
            let drive_time = model.time_as_shown(usage, node.size);
            let Progress {
                active_ns,
                alone_ns,
                ..
            } = stats.progress;
            stats.progress.count(now, period, usage, drive_time);
            if usage.busy == 0 {
                // Until then it goes on at the speed that it has had.
                let withheld = period.saturating_sub(scale(period, alone_ns, active_ns));
                stats.progress.alone_ns = stats.progress.alone_ns.wrapping_sub(withheld);
                add(&mut stats.withheld_ns, withheld);
            } else {
                let withheld = core::mem::take(&mut stats.withheld_ns);
                add(&mut stats.progress.alone_ns, withheld);
            }
        }
        let is_capped = usage.capped && !usage.was_ahead;
        add(&mut stats.capped_ns, period * u64::from(is_capped));
        add(&mut stats.charged, usage.charged);
        add(&mut stats.read_bytes, usage.read);
        add(&mut stats.written_bytes, usage.written);
        add(&mut stats.requests, usage.requests);
        stats.due = narrow(scale(node.due, WHOLE_DRIVE.into(), WHOLE));
    }
}
