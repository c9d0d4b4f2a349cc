// SPDX-License-Identifier: GPL-2.0

//! What each tenant asks for: whether it keeps up with the clock, lags, or is light.

use super::{
    super::{
        device::{Device, SMALLEST_WRITE},
        io::Platform,
        math::{ahead, scale, signed},
    },
    fill::WHOLE,
    model::Model,
    times::{LINGER, MOST_TURNS},
    tree::{Node, Tree},
};

/// Who is there.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    /// The highest rank of a light group, and of one that keeps up.
    pub(super) light_rank: Option<u32>,
    pub(super) heavy_rank: u32,
    /// The widest window of which every group that is not light can fill its due part.
    pub(super) fillable: Option<u64>,
}

/// Sorts the groups by what they have done in the period that has ended.
pub(super) fn classify<P: Platform>(
    tree: &mut Tree<P>,
    device: &Device<P>,
    model: &Model,
    now: u64,
    period: u64,
) -> Demand {
    let mut demand = Demand::default();
    tree.upward(|slot, node, parent| {
        let usage = &node.usage;
        if usage.requests != 0 {
            node.size = match scale(usage.bytes(), 1, usage.requests) {
                0 => 0,
                size if model.saturation.counts_commands() => {
                    size.max(model.saturation.least_size())
                }
                size => size,
            };
            let depth = scale(usage.area, 1, usage.busy.min(period)).max(1);
            node.outstanding = depth.saturating_mul(node.size);
        }
        if let Some(group) = device.groups.get(slot).filter(|_| node.is_leaf) {
            let lag = ahead(device.clock.0.get(), group.vtime.get());
            classify_leaf(node, device, model, now, lag);
            demand.add(node, now);
        }
        parent.keeps_up |= node.keeps_up;
        parent.lags |= node.lags;
    });
    tree.dormant().for_each(|(_, node)| demand.add(node, now));
    demand
}

/// Its virtual time is behind the clock by `lag`.
fn classify_leaf<P: Platform>(
    node: &mut Node,
    device: &Device<P>,
    model: &Model,
    now: u64,
    lag: i64,
) {
    let (slack, credit) = (signed(device.plan.slack.get()), device.plan.credit.get());
    let (has_ended, is_held) = (node.usage.requests != 0, node.usage.held != 0);
    let stripe = (model.stripe() + model.stripe() / 8).max(SMALLEST_WRITE.into());
    if has_ended && node.outstanding > stripe {
        node.deep_until = now.saturating_add(MOST_TURNS * model.turn());
    }
    // The last requests of a backlog are few, too.
    let is_shallow = has_ended && now >= node.deep_until;
    // One whose share is a request now and then would seem modest between two.
    let is_ample = scale(credit, node.share, WHOLE) >= node.outstanding.saturating_mul(2);
    let is_modest = is_shallow && node.is_modest() && (is_ample || lag >= -slack);
    let is_light = is_modest || node.light_until > now && !is_held && !has_ended;
    let catches_up = is_held && (node.used > node.share + node.share / 8 || node.held_until > now);
    node.keeps_up = node.is_active && !is_light && (lag < 2 * slack || catches_up);
    node.lags = node.is_active && !node.keeps_up;
    if node.keeps_up {
        node.light_until = 0;
    } else if is_shallow {
        node.light_until = now.saturating_add(LINGER);
    }
    if !node.keeps_up && node.is_modest() && !is_held && has_ended && node.tenant().is_some() {
        node.sparing_until = now.saturating_add(LINGER);
    }
}

impl Demand {
    fn add(&mut self, leaf: &Node, now: u64) {
        if leaf.keeps_up {
            self.heavy_rank = self.heavy_rank.max(leaf.rank);
        }
        // Bursts that use little of a share get no narrow window, but no wide one either.
        let rank = (leaf.light_until > now).then_some(leaf.rank);
        self.light_rank = self
            .light_rank
            .max(rank.or((leaf.sparing_until > now).then_some(0)));
        if leaf.is_active && rank.is_none() && leaf.outstanding != 0 && !leaf.usage.capped {
            let fillable = scale(leaf.outstanding, WHOLE, leaf.due);
            self.fillable = self.fillable.into_iter().chain([fillable]).min();
        }
    }
}
