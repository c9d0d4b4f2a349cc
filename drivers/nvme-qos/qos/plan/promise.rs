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

/// On a drive with a cache they count for so many times as long.
const CACHE_MEMORY: u64 = 8;

/// One who lags saves less, so that it is soon helped when it needs that.
pub(super) const SURPLUS_TURNS: u64 = 4;

/// A rate that was seen in a pause is taken to double in about so many turns.
const ALONE_TURNS: u64 = 512;

/// Who is there, and who has been kept waiting.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    /// The largest deficit of those who lag, and of those who do not.
    pub(super) lagging: Option<i64>,
    pub(super) keeping_up: Option<i64>,
    /// The largest shortfall of those who keep up.
    pub(super) shortfall: i64,
    /// The highest rank of a light group, and of one that keeps up.
    pub(super) light_rank: Option<u64>,
    pub(super) heavy_rank: u64,
    /// It is not known what one of those who lag does alone.
    lacks_rate: bool,
    /// The widest window of which every group that is not light can fill its due part.
    pub(super) fillable: Option<u64>,
}

impl Standing {
    /// Whether those who keep up with the clock should pause, when they have for so many `turns`.
    pub(super) fn calls_for_pause(&self, turns: u64) -> bool {
        // Only a second turn shows what somebody does alone.
        let is_wanted = |lagging| lagging > 0 || turns == 1 && self.lacks_rate;
        let deficits = self.lagging.zip(self.keeping_up);
        deficits.is_some_and(|(lagging, others)| is_wanted(lagging) && others <= 0)
    }
}

/// How far those who keep up were out of the way in a period.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pause {
    /// They were not paused, or only just.
    None,
    /// The drive may still have had work of theirs.
    Draining,
    Whole,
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

/// What a leaf has done in a period, as the time that it needs for that in the others' pauses; or
/// 0 if that is not known. Latency costs little speed to a program that mostly thinks, or that
/// keeps a rate of its own. In a pause, `alone_for` is the time that it has taken for it.
fn progress_by_rate(node: &mut Node, period: u64, turn: u64, alone_for: Option<u64>) -> u64 {
    let rate = scale(node.usage.charged, SECOND, period);
    let was_alone = alone_for.is_some();
    let sample = scale(node.usage.charged, SECOND, alone_for.unwrap_or(period));
    let is_stale = node.since_alone > MOST_TURNS * turn;
    node.since_alone = if was_alone {
        0
    } else {
        node.since_alone.saturating_add(period)
    };
    node.alone = match node.alone {
        alone if node.keeps_up || node.rate / 2 > alone && !was_alone => 0,
        0 if was_alone => sample.max(node.rate),
        alone if was_alone => blend(alone, sample, if is_stale { 2 } else { 8 }),
        alone if !is_stale => alone,
        // It may have come to want more, which only another pause shows.
        alone => alone.saturating_add(scale(alone, period, ALONE_TURNS * turn)),
    };
    match node.alone {
        0 => 0,
        alone => scale(period, rate, alone).min(2 * period),
    }
}

/// How many bytes a leaf asks for at once, if any of its requests has ended.
fn outstanding(usage: &GroupUsage, period: u64) -> Option<u64> {
    let depth = scale(usage.area, 1, usage.busy.min(period)).max(1);
    let size = scale(usage.read.saturating_add(usage.written), 1, usage.requests);
    (usage.requests != 0).then(|| depth.saturating_mul(size))
}

/// Adds the period that has ended to everybody's deficit.
pub(super) fn judge<P: Platform>(
    tree: &mut Tree<P>,
    device: &Device<P>,
    model: &Model,
    now: u64,
    period: u64,
    pause: Pause,
) -> Standing {
    let clock = device.clock.0.get();
    // A cache takes longer to fill and to drain than a pause may last.
    let memory = if model.has_cache { CACHE_MEMORY } else { 1 };
    let most = signed((memory * MOST_TURNS).saturating_mul(model.turn()));
    let slack = signed(device.plan.slack.get());
    let credit = device.plan.credit.get();
    let moved = tree.root().usage.read + tree.root().usage.written;
    let mut standing = Standing::default();
    tree.upward(|slot, node: &mut Node, parent| {
        let mut lost = node.stalls.checked_div(node.stall_weights).unwrap_or(0);
        if node.is_leaf {
            let lead = device
                .groups
                .get(slot)
                .map_or(0, |group| ahead(group.vtime.get(), clock));
            let bytes = outstanding(&node.usage, period);
            let stripe = (model.stripe() + model.stripe() / 8).max(SMALLEST_WRITE.into());
            let is_shallow = bytes.is_some_and(|bytes| bytes <= stripe);
            node.outstanding = bytes.unwrap_or(node.outstanding);
            if !is_shallow && node.usage.requests != 0 {
                node.deep_until = now.saturating_add(MOST_TURNS * model.turn());
            }
            // The last requests of a backlog are few, too.
            let is_shallow = is_shallow && now >= node.deep_until;
            // One whose share is a request now and then would seem modest between two.
            let is_ample = scale(credit, node.share, WHOLE) >= node.outstanding.saturating_mul(2);
            let is_modest = is_shallow && node.is_modest() && (is_ample || lead <= slack);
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
            let is_sparing = !node.keeps_up && node.is_modest() && node.usage.held == 0;
            if is_sparing && node.usage.requests != 0 && node.tenant.is_some() {
                node.sparing_until = now.saturating_add(LINGER);
            }
            // Bursts that use little of a share get no narrow window, but no wide one either.
            let rank = (node.light_until > now).then_some(node.rank);
            let rank = rank.or((node.sparing_until > now).then_some(0));
            standing.light_rank = standing.light_rank.max(rank);
            if node.is_active && node.outstanding != 0 && node.usage.capped == 0 {
                let fillable = scale(node.outstanding, WHOLE, node.due);
                standing.fillable = standing.fillable.into_iter().chain([fillable]).min();
            }
            lost = stall(&node.usage, model, period).max(0);
            let is_unhindered = lost <= signed(node.usage.busy.min(period) / 4);
            let is_sole = pause == Pause::Whole && node.usage.read + node.usage.written == moved;
            let was_alone = is_sole || pause != Pause::None && is_unhindered;
            // What it has still lost then, it would not have lost alone.
            let alone_for = period.saturating_sub(if is_sole { 0 } else { lost.unsigned_abs() });
            let progress =
                progress_by_rate(node, period, model.turn(), was_alone.then_some(alone_for));
            standing.lacks_rate |= node.is_active
                && !node.keeps_up
                && (node.alone == 0 || node.since_alone > MOST_TURNS * model.turn());
            // A cap takes the place of the promise.
            lost = match node.usage.capped {
                0 => lost.min(signed(period) - signed(progress)),
                _ => 0,
            };
            node.stall_weights = signed(node.usage.busy.min(period) / MICROSECOND);
            node.stalls = lost.saturating_mul(node.stall_weights);
        }
        parent.stalls = parent.stalls.saturating_add(node.stalls);
        parent.stall_weights = parent.stall_weights.saturating_add(node.stall_weights);
        node.lags |= node.is_leaf && node.is_active && !node.keeps_up;
        parent.keeps_up |= node.keeps_up;
        parent.lags |= node.lags;

        let progress =
            (signed(period).saturating_sub(lost).max(0) as u64).max(model.time_for(&node.usage));
        // The margin covers what the estimates miss.
        let due = match node.keeps_up {
            // Garbage collection outlasts a turn, and whoever causes it is to lose that time.
            true if model.stalls() && node.usage.read == 0 => node.due - node.due / 4,
            true => node.due,
            false => node.due + node.due / 32,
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
        let bare = signed(scale(progress, WHOLE, node.due - node.due / 8));
        node.shortfall = match node.keeps_up && model.parallelism != 0 {
            true => node
                .shortfall
                .saturating_add(signed(period).saturating_sub(bare))
                .clamp(-most, most),
            false => 0,
        };
        standing.shortfall = standing.shortfall.max(node.shortfall);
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
