// SPDX-License-Identifier: GPL-2.0

//! The promise: everybody keeps its due share of the speed that it has alone.
//!
//! A group that lags is not held, and is slowed only by what the others have in the drive. When it
//! has lost more time than it owes them, they pause, unless that would break their own promise.

use super::{
    super::{
        class::Class,
        device::{Device, SMALLEST_WRITE},
        io::Platform,
        math::{ahead, blend, scale, signed, MICROSECOND, SECOND},
        usage::GroupUsage,
    },
    model::Model,
    tree::{Node, Tree, LINGER, WHOLE},
};

/// A deficit or a surplus counts for this many turns at most, and no pause is longer.
pub(super) const MOST_TURNS: u64 = 16;

/// One who lags saves less, so that it is soon helped when it needs that.
pub(super) const SURPLUS_TURNS: u64 = 4;

/// Who is there, and who has been kept waiting.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    /// The largest deficit of those who lag, and of those who do not.
    pub(super) lagging: Option<i64>,
    pub(super) keeping_up: Option<i64>,
    /// The highest rank of a light group, and of one that keeps up.
    pub(super) light_rank: Option<u64>,
    pub(super) heavy_rank: u64,
}

impl Standing {
    /// Whether those who keep up with the clock should pause.
    pub(super) fn calls_for_pause(&self) -> bool {
        self.lagging
            .zip(self.keeping_up)
            .is_some_and(|(lagging, others)| lagging > 0 && others <= 0)
    }
}

/// How much of its busy time a leaf would not have needed alone.
///
/// Alone, it would have needed the drive's time for its bytes, and no less than the base latency
/// for each round of as many requests as it has at once.
fn stall(usage: &GroupUsage, model: &Model, period: u64) -> i64 {
    let busy = usage.busy.min(period);
    let rounds = scale(usage.base, busy, usage.area.max(busy));
    signed(busy) - signed(rounds.max(model.time_for(usage)))
}

/// Whose the drive was in a period.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Everybody,
    /// The others paused, and may still have had work in it.
    Changing,
    Laggards,
}

/// Whether a leaf does as much beside the others as in their pauses, as a program does that keeps a
/// rate of its own. Its latency then costs it no speed.
fn keeps_its_rate(node: &mut Node, period: u64, turn: Turn) -> bool {
    let rate = scale(node.usage.charged, SECOND, period);
    let follow = |mean| blend(mean, rate, if mean == 0 { 1 } else { 8 });
    match turn {
        _ if node.keeps_up || node.beside / 2 > node.alone => node.alone = 0,
        // It may have come to want more, which only another pause shows.
        Turn::Everybody => node.alone += node.alone / 256,
        _ => {}
    }
    match turn {
        Turn::Everybody => node.beside = follow(node.beside),
        Turn::Laggards if !node.keeps_up => node.alone = follow(node.alone),
        _ => {}
    }
    node.alone != 0 && node.beside >= node.alone - node.alone / 8
}

/// Whether a leaf has no more in the drive at once than that works on.
fn is_shallow(usage: &GroupUsage, model: &Model, period: u64) -> bool {
    let depth = scale(usage.area, 1, usage.busy.min(period)).max(1);
    let size = scale(usage.read.saturating_add(usage.written), 1, usage.requests);
    usage.requests != 0 && depth.saturating_mul(size) <= model.stripe().max(SMALLEST_WRITE.into())
}

/// Adds the period that has ended to everybody's deficit.
pub(super) fn judge<P: Platform>(
    tree: &mut Tree<P>,
    device: &Device<P>,
    model: &Model,
    now: u64,
    period: u64,
    turn: Turn,
) -> Standing {
    let clock = device.clock.0.get();
    let most = signed(MOST_TURNS.saturating_mul(model.turn()));
    let slack = signed(device.plan.slack.get());
    let mut standing = Standing::default();
    tree.upward(|slot, node: &mut Node, parent| {
        let mut lost = signed(scale(node.stalls, 1, node.stall_weights));
        if node.is_leaf {
            let lead = device
                .groups
                .get(slot)
                .map_or(0, |group| ahead(group.vtime.get(), clock));
            let is_shallow = is_shallow(&node.usage, model, period);
            if !is_shallow && node.usage.requests != 0 {
                node.deep_until = now.saturating_add(most as u64);
            }
            // The last requests of a backlog are few, too.
            let is_shallow = is_shallow && now >= node.deep_until;
            let is_modest = is_shallow && node.used < node.share / 2;
            let catches_up = node.usage.held != 0 && node.used > node.share + node.share / 8;
            let is_light = is_modest
                || node.light_until > now && node.usage.held == 0 && node.usage.requests == 0;
            node.keeps_up = node.is_active && !is_light && (lead > -2 * slack || catches_up);
            if node.keeps_up {
                node.light_until = 0;
                standing.heavy_rank = standing.heavy_rank.max(node.rank);
            } else if is_shallow {
                node.light_until = now.saturating_add(LINGER);
            }
            if node.light_until > now {
                standing.light_rank = standing.light_rank.max(Some(node.rank));
            }
            // A cap takes the place of the promise.
            lost = match keeps_its_rate(node, period, turn) || node.usage.capped != 0 {
                true => 0,
                false => stall(&node.usage, model, period),
            };
            node.stall_weights = node.usage.busy.min(period) / MICROSECOND;
            node.stalls = (lost.max(0) as u64).saturating_mul(node.stall_weights);
        }
        parent.stalls = parent.stalls.saturating_add(node.stalls);
        parent.stall_weights = parent.stall_weights.saturating_add(node.stall_weights);
        node.lags |= node.is_leaf && node.is_active && !node.keeps_up;
        parent.keeps_up |= node.keeps_up;
        parent.lags |= node.lags;

        let progress =
            (signed(period).saturating_sub(lost).max(0) as u64).max(model.time_for(&node.usage));
        // The margins cover what the estimates miss, and what taking turns costs.
        let due = if node.keeps_up {
            node.due - node.due / 16
        } else {
            node.due + node.due / 32
        };
        let earned = signed(scale(progress, WHOLE, due));
        let least = if node.keeps_up {
            -most
        } else {
            -signed(SURPLUS_TURNS * model.turn())
        };
        node.deficit = match model.parallelism {
            0 => 0,
            _ => node
                .deficit
                .saturating_add(signed(period).saturating_sub(earned))
                .clamp(least, most),
        };
        let side = if node.keeps_up {
            &mut standing.keeping_up
        } else {
            &mut standing.lagging
        };
        // A latency target takes the place of the promise.
        let class = Class::ALL.get(if node.is_leaf { node.parent } else { slot });
        if node.keeps_up != node.lags
            && (node.keeps_up || class.is_none_or(|&class| device.target(class) == 0))
        {
            *side = (*side).max(Some(node.deficit));
        }
    });
    standing
}
