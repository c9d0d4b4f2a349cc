// SPDX-License-Identifier: GPL-2.0

//! The promise: everybody keeps its due share of the speed that it has alone.
//!
//! A group's *progress* in a period is the time that it would have needed alone for what it has
//! done. Two accounts compare that with its due, and with its *bound*, which is a little less.
//! Progress is estimated low: one who seems short gets the drive, and so shows what it does alone.

use super::{
    super::{
        device::LARGEST_SAMPLE,
        io::Platform,
        math::{narrow, scale, signed, MICROSECOND},
        usage::GroupUsage,
    },
    fill::WHOLE,
    model::Model,
    times::{MOST_TURNS, SURPLUS_TURNS},
    tree::{Node, Tree},
};

/// On a drive with a cache they count for so many times as long.
const CACHE_MEMORY: u64 = 8;

/// The bound is this part under the due, which is about half way to a broken promise.
const BOUND_PART: u64 = 12;

/// A floor is promised whole, so its bound leaves room only for the errors of the estimates.
const FLOOR_BOUND_PART: u64 = 24;

/// For the last of a shallow tenant's speed, the drive would have to be empty. One that mostly thinks
/// gains little by a pause, and gets no more than keeps the promise for any due.
const MOST_DUE: u64 = WHOLE * 31 / 32;
const MOST_DUE_THINKING: u64 = WHOLE * 55 / 64;

/// A smaller due is not worth the time that it takes to hand the drive over.
const LEAST_SERVED: u64 = WHOLE / 32;

/// Who has been kept waiting.
#[derive(Clone, Copy, Default)]
pub(super) struct Deficits {
    /// The largest deficit of those who lag, and of those who do not.
    pub(super) lagging: Option<i64>,
    pub(super) keeping_up: Option<i64>,
    /// The largest shortfall of those who keep up.
    pub(super) shortfall: i64,
    /// The largest shortfall of those who can be served, and its slot.
    pub(super) neediest: Option<(i64, usize)>,
    /// It is not known what one of those who lag does alone.
    pub(super) lacks_rate: bool,
}

/// How far those who were paused were out of the way in a period.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pause {
    /// Nobody was paused, or only just.
    None,
    /// The drive may still have had work of theirs.
    Draining,
    Whole,
}

/// The period that has ended, as far as it matters here.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub(super) now: u64,
    pub(super) period: u64,
    pub(super) pause: Pause,
    /// The slot of the group for which all others paused.
    pub(super) served: Option<usize>,
    /// No setting says that those who keep up are to share by anything but their speeds.
    pub(super) is_untuned: bool,
    /// The drive is being measured for the first time, so estimates mean little.
    pub(super) is_early: bool,
    /// It has ended with a write in the drive.
    pub(super) has_writes: bool,
}

/// Adds the period that has ended to everybody's balance.
pub(super) fn judge<P: Platform>(tree: &mut Tree<P>, model: &Model, it: Conditions) -> Deficits {
    let all = tree.root().usage;
    let is_uniform = is_uniform(tree);
    let mut deficits = Deficits::default();
    tree.upward(|slot, node, parent| {
        let is_served = it.served.is_some_and(|it| it == slot || node.is_below(it));
        let of_children = i64::from(node.lost.0) * signed(MICROSECOND);
        let progress = progress(node, &all, model, it, is_served, of_children);
        add_loss(parent, progress.lost, node.usage.busy.min(it.period));
        book(node, model, it, &progress);

        // A latency target takes the place of the promise.
        let is_promised = !node.has_target;
        // Pauses idle the dies that collect no garbage, which shares by bytes are not worth.
        let is_collecting =
            model.stalls() && !it.is_untuned && node.usage.read == 0 && node.usage.written != 0;
        let counts = node.keeps_up != node.lags && (node.keeps_up || is_promised && !is_collecting);
        let may_gain = node.lags || it.is_untuned && !is_uniform;
        node.can_be_served = counts && node.due >= LEAST_SERVED && node.size != 0 && may_gain;
        if counts {
            deficits.add(slot, node, model.turn());
        }
    });
    deficits
}

/// A class or a cgroup loses what its tenants lose, each weighted by the time that it was `busy`.
fn add_loss(parent: &mut Node, lost: i64, busy: u64) {
    let (mean, weights) = (i64::from(parent.lost.0), i64::from(parent.lost.1));
    let weight = i64::from(narrow(busy / MICROSECOND));
    let lost = (lost / signed(MICROSECOND)).clamp(i32::MIN.into(), i32::MAX.into());
    let step = (lost - mean).saturating_mul(weight);
    let step = step.checked_div(weights + weight).unwrap_or(0);
    parent.lost = (
        (mean + step) as i32,
        parent.lost.1.saturating_add(weight as u32),
    );
}

/// Whether all tenants keep up and only read, in requests of one size. The clock then shares speed
/// exactly, and whoever seems short of its bound shows only an error of the estimates.
fn is_uniform<P: Platform>(tree: &Tree<P>) -> bool {
    let tenants = || {
        let nodes = tree.awake().map(|(_, node)| node);
        nodes.filter(|node| node.tenant().is_some() && node.is_active)
    };
    let size = tenants().next().map(|node| node.size);
    tenants().all(|node| node.keeps_up && node.writes_until == 0 && Some(node.size) == size)
}

impl Deficits {
    fn add(&mut self, slot: usize, node: &Node, turn: u64) {
        let balance = &node.balance;
        if node.keeps_up {
            self.keeping_up = self.keeping_up.max(Some(balance.deficit));
            self.shortfall = self.shortfall.max(balance.shortfall);
        } else {
            self.lagging = self.lagging.max(Some(balance.deficit));
            self.lacks_rate |= node.is_leaf && balance.lacks_rate(turn);
        }
        if node.can_be_served {
            self.neediest = self.neediest.max(Some((balance.shortfall, slot)));
        }
    }
}

struct Estimate {
    /// The time that it would not have needed alone.
    lost: i64,
    /// Its progress towards its due, and towards its bound.
    for_due: u64,
    for_bound: u64,
}

fn progress(
    node: &mut Node,
    all: &GroupUsage,
    model: &Model,
    it: Conditions,
    is_served: bool,
    lost_by_tenants: i64,
) -> Estimate {
    let (usage, period) = (node.usage, it.period);
    let (busy, drive_time) = (usage.busy.min(period), model.time_for(&usage, node.size));
    // Alone, a tenant would have needed the drive's time for its bytes, and no less than the base
    // latency for each round of as many requests as it has at once.
    let bases = usage.requests.saturating_mul(model.host_latency());
    let rounds = scale(usage.base.max(bases), busy, usage.area.max(busy));
    let lost = match node.is_leaf {
        true => signed(busy.saturating_sub(rounds.max(drive_time))),
        false => lost_by_tenants,
    };

    let is_beneficiary =
        it.pause != Pause::None && (is_served || !node.keeps_up && node.holds == 0);
    // Where size adds no latency, a few bytes of others may be most of the drive's work.
    let has_commands = model.largest_quick_read() < LARGEST_SAMPLE.into()
        || usage.requests >= all.requests - all.requests / 4;
    // Another's write may be in the drive for longer than a period.
    let is_writer = usage.written != 0 || node.writes_until > it.now;
    let has_drive = is_beneficiary
        && has_commands
        && usage.written == all.written
        && (is_writer || !it.has_writes)
        && usage.bytes() >= all.bytes() - all.bytes() / 16
        && (usage.bytes() != 0 || node.writes_until > it.now);
    let is_sole = has_drive && it.pause == Pause::Whole;
    let is_unhindered = is_beneficiary && !node.keeps_up && lost <= signed(busy / 4);
    let alone_for = match (is_sole, is_unhindered) {
        (true, _) => Some(period),
        (false, true) => Some(period.saturating_sub(lost.unsigned_abs())),
        (false, false) => None,
    };
    let by_rate = node
        .balance
        .progress_by_rate(usage.bytes(), period, model.turn(), alone_for);
    let is_fresh = node.balance.is_fresh(model.turn());

    // When the bounds cannot all be kept, time on the drive is what gets shared.
    let is_hopeless = node.balance.shortfall > signed(MOST_TURNS * 3 / 4 * model.long_turn());
    let lost = match by_rate {
        // A cap takes the place of the promise.
        _ if usage.capped || is_sole || is_served && has_drive && is_hopeless => 0,
        Some(by_rate) if is_fresh => lost.min(signed(period) - signed(by_rate)),
        _ => lost,
    };
    // It may have shown that the drive is faster than the model has it.
    let by_rate = by_rate.filter(|_| !has_drive && !usage.capped);
    let is_comparable = node.is_leaf && is_fresh && usage.dataless == 0;
    let is_faster = |&time: &u64| is_comparable && drive_time > rounds.max(time);
    let (lost, drive_time) = match by_rate.filter(is_faster) {
        Some(time) => (lost.max(signed(busy.saturating_sub(time))), time),
        None => (lost, drive_time),
    };
    let for_due = (signed(period).saturating_sub(lost).max(0) as u64).max(drive_time);
    // The rate of one that wants all that it can get also shows where the model is too kind.
    let is_eager = node.keeps_up && busy >= period - period / 8;
    let by_rate = by_rate.filter(|&by_rate| is_eager && by_rate < for_due - for_due / 4);
    Estimate {
        lost,
        for_due,
        for_bound: by_rate.unwrap_or(for_due),
    }
}

fn book(node: &mut Node, model: &Model, it: Conditions, progress: &Estimate) {
    let balance = &mut node.balance;
    // A cgroup whose tenants are all dormant has no due.
    if model.parallelism == 0 || node.due == 0 || it.is_early && node.keeps_up {
        (balance.deficit, balance.shortfall) = (balance.deficit.min(0), 0);
        return;
    }
    // A cache takes longer to fill and to drain than a pause may last.
    let memory = if model.has_cache { CACHE_MEMORY } else { 1 };
    let most = signed((memory * MOST_TURNS).saturating_mul(model.turn()));
    let most_due = match node.usage.busy < it.period / 2 {
        true => MOST_DUE_THINKING,
        false => MOST_DUE,
    };
    let (due, saved) = match node.keeps_up {
        true => (node.due, most),
        // The margin covers what the estimates miss.
        false => (
            (node.due + node.due / 32).min(most_due),
            signed(SURPLUS_TURNS * model.turn()),
        ),
    };
    let earned = signed(scale(progress.for_due, WHOLE, due));
    let owed = balance.deficit.saturating_add(signed(it.period));
    balance.deficit = owed.saturating_sub(earned).clamp(-saved, most);

    let long = signed(MOST_TURNS * model.long_turn());
    let most = most.max(long);
    let saved = if node.usage.written != 0 { most } else { long };
    let tolerance = match node.has_floor {
        true => node.due / FLOOR_BOUND_PART,
        false => node.due / BOUND_PART,
    };
    let bound = (node.due - tolerance).min(due);
    let earned = signed(scale(progress.for_bound, WHOLE, bound));
    let owed = balance.shortfall.saturating_add(signed(it.period));
    // One large request can earn more than may be saved, and keeps that.
    let least = if balance.shortfall < -saved {
        owed.min(-saved)
    } else {
        i64::MIN
    };
    balance.shortfall = owed.saturating_sub(earned).clamp(least, most);
}
