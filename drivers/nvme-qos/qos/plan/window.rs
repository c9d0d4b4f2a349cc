// SPDX-License-Identifier: GPL-2.0

//! How much may be in the drive, and how large a command.

use super::{
    super::{
        device::{LARGEST_SAMPLE, SMALLEST_WRITE},
        math::{scale, signed, MILLISECOND, PAGE, SECOND},
    },
    demand::Demand,
    model::Model,
    promise::Deficits,
};

/// Commands meet dies at random, so keeping them all busy takes a multiple of the drive's
/// parallelism. This is that multiple, in halves.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gain {
    /// For about 95% of random reads.
    Wide = 40,
    /// For about 90%: the least while nobody is light.
    Least = 16,
    /// For about 85%, beside a light tenant.
    Medium = 8,
    /// For about 75%, beside a light tenant of higher rank.
    Narrow = 5,
}

impl Gain {
    /// What a light tenant gets, but a step narrower while somebody `is_near` the limit of its
    /// promise, which costs less than pauses do, and a step wider if that costs the others theirs.
    fn for_deficits(demand: &Demand, deficits: &Deficits, is_near: bool, turn: u64) -> Self {
        let is_too_narrow = deficits.shortfall > signed(turn);
        let for_light = demand
            .light_rank
            .map_or(0, |rank| 1 + u8::from(rank > demand.heavy_rank));
        match for_light + u8::from(is_near) {
            0 => Self::Wide,
            1 if for_light == 0 => Self::Least,
            1 if is_too_narrow => Self::Least,
            1 => Self::Medium,
            2 if is_too_narrow => Self::Medium,
            _ => Self::Narrow,
        }
    }
}

/// Where the host is slower than the drive, a wide window is at least this much work, so that it
/// does not break up the host's batches.
const BATCH_TIME: u64 = 2 * MILLISECOND;

/// Where it also causes most of the latency, any window has room for so many of those.
const HOST_BATCHES: u64 = 8;

/// The window until the drive has been measured. It is less on one that takes longer than this for
/// it, since a probe has to wait until it is empty.
pub(super) const FIRST_WINDOW: u64 = 256 << 10;
const FIRST_LATENCY: u64 = 32 * MILLISECOND;

/// No window or slice at all.
pub(super) const NO_LIMIT: u64 = 1 << 31;

/// What the next period will be like.
#[derive(Clone, Copy)]
pub(super) struct Conditions {
    /// The window that a user has set.
    pub(super) set: Option<u64>,
    /// The latency target of somebody who is present, and the window that has been found for it.
    pub(super) target: Option<u64>,
    pub(super) for_target: Option<u64>,
    /// The size of the requests of one that has the drive to itself, unless it is light.
    pub(super) served_size: Option<u64>,
    pub(super) is_writing: bool,
    /// The drive has yet to show its rates.
    pub(super) needs_room: bool,
    /// Somebody who lags is near the limit of its promise.
    pub(super) takes_turns: bool,
}

pub(super) struct Sizes {
    pub(super) window: u64,
    pub(super) slice: u64,
    /// The window is less than wide.
    pub(super) is_narrowed: bool,
}

/// Chooses the window and the slice.
pub(super) fn choose(
    model: &mut Model,
    demand: &Demand,
    deficits: &Deficits,
    it: Conditions,
) -> Sizes {
    if let Some(size) = it.served_size.filter(|_| it.target.or(it.set).is_none()) {
        let [window, slice] = for_served(model, size).map(|it| it.clamp(PAGE.into(), NO_LIMIT));
        return Sizes {
            window,
            slice,
            is_narrowed: false,
        };
    }
    let has_target = it.target.is_some();
    // Pauses hide what the drive can do as much as a narrow window does.
    let is_shown = model.is_measured() || model.is_ready() && it.takes_turns;
    let is_known = is_shown && !it.needs_room || has_target && model.parallelism != 0;
    // Where garbage collection stalls the drive, no window gives a short tail.
    let may_narrow = deficits.keeping_up.is_some() && is_known && !model.stalls();
    let gain = match (may_narrow, has_target) {
        (false, _) => Gain::Wide,
        (true, true) => Gain::Narrow,
        (true, false) => Gain::for_deficits(demand, deficits, it.takes_turns, model.turn()),
    };
    let slice = match gain {
        Gain::Least if demand.light_rank.is_none() => NO_LIMIT,
        _ => slice(model, gain),
    };
    model.cut_to(slice);
    let wide = wide(model, demand.fillable);
    let usual = match gain {
        Gain::Wide => wide,
        _ => window(model, gain),
    };
    let window = match (it.set, it.target, it.for_target) {
        (Some(window), ..) => window,
        // Behind a cache it is pacing that holds a target, and more would only fill that.
        (None, Some(_), Some(window)) if model.has_cache && it.is_writing => window.min(usual),
        (None, Some(_), Some(window)) => window.min(wide),
        (None, Some(target), None) if may_narrow => for_target(model, target),
        (None, ..) => usual,
    };
    let is_narrowed = gain != Gain::Wide || window < wide && has_target;
    let window = window.clamp(PAGE.into(), NO_LIMIT);
    // Two commands are to fit. A window that follows their size would keep them small that way.
    let slice = match gain {
        _ if window != usual => slice.min(window / 2),
        Gain::Narrow | Gain::Medium => slice,
        _ => slice.min((window / 2).max(model.largest_quick_read())),
    };
    Sizes {
        window,
        slice: slice.max(PAGE.into()),
        is_narrowed,
    }
}

/// The largest command: beside a light tenant, one that takes each die once.
fn slice(model: &Model, gain: Gain) -> u64 {
    match gain {
        Gain::Wide => NO_LIMIT,
        _ => (model.stripe() + model.stripe() / 8).max(model.largest_quick_read()),
    }
}

/// No slice is smaller. Where commands are the limit, a larger one is to show what bytes cost.
pub(super) fn least_slice(model: &Model) -> u64 {
    model.saturation.least_size() << u32::from(model.saturation.counts_commands())
}

/// The window while nobody is light. The drive serves each in proportion to what it has there, so
/// a window that somebody cannot fill its part of would give its share to the others.
pub(super) fn wide(model: &Model, fillable: Option<u64>) -> u64 {
    let fillable = fillable.map_or(NO_LIMIT, |bytes| bytes - bytes / 4);
    let window = window(model, Gain::Wide).min(fillable.max(window(model, Gain::Least)));
    match model.awaits_host {
        true => window.max(scale(model.throughput, BATCH_TIME, SECOND)),
        false => window,
    }
}

/// The window and the slice for one that has the drive to itself, with requests of this `size`. What
/// is in the window when its turn ends keeps the next waiting, so that is no more than it needs.
fn for_served(model: &Model, size: u64) -> [u64; 2] {
    let stripe = model.stripe().max(SMALLEST_WRITE.into());
    let slice = match model.largest_quick_read() >= LARGEST_SAMPLE.into() {
        // Larger commands may cost no more either.
        true => stripe.max(model.largest_quick_read()).saturating_mul(4),
        false => slice(model, Gain::Narrow),
    };
    // Large commands show whether bytes cost anything.
    let slice = slice.max(model.command_limit().map_or(0, |_| LARGEST_SAMPLE.into()));
    let window = match size >= stripe && !model.stalls() {
        true => size
            .min(slice)
            .saturating_mul(2)
            .max(stripe.saturating_mul(4)),
        false => wide(model, None).min(if model.stalls() {
            NO_LIMIT
        } else {
            scale(stripe, Gain::Wide as u64, 2)
        }),
    };
    let in_large_reads = model.in_large_reads(size.min(slice));
    [
        window.max(in_large_reads.saturating_add(in_large_reads / 2)),
        slice,
    ]
}

/// Where the search for the window of a latency target begins.
pub(super) fn for_target(model: &Model, target: u64) -> u64 {
    let narrow = window(model, Gain::Narrow);
    let queueing = target.saturating_sub(model.bases[0]);
    match model.throughput {
        // Writes cannot be cut as small as that may need.
        rate if rate == 0 || model.smallest_slice() <= PAGE.into() => narrow,
        rate => narrow.min(scale(rate, queueing, SECOND).max(model.size)),
    }
}

fn window(model: &Model, gain: Gain) -> u64 {
    if model.parallelism == 0 {
        let brief = scale(FIRST_WINDOW, FIRST_LATENCY, model.latency);
        return brief.clamp(FIRST_WINDOW / 4, FIRST_WINDOW);
    }
    let size = model.size.max(PAGE.into());
    // A window that has been too narrow has hidden some of the parallelism.
    let parallelism = model.parallelism.max(match gain {
        Gain::Narrow => model.stripe() - model.stripe() / 4,
        _ => model.stripe(),
    });
    let mut queued = scale(parallelism.saturating_sub(size), gain as u64, 2);
    if matches!(gain, Gain::Wide | Gain::Least) {
        // Small commands need their queues, however much of the traffic is in large ones.
        let small = scale(model.stripe().saturating_sub(PAGE.into()), gain as u64, 2);
        queued = if gain == Gain::Wide { queued } else { 0 }
            .max(small)
            .max(size);
    } else if size < 2 * model.stripe() {
        // A second command keeps the drive busy between two, unless one takes each die twice.
        queued = queued.max(size);
    }
    // Half a command more rounds to the nearest number of them.
    let window = (size + size / 2).saturating_add(queued);
    let batches = scale(
        model.read_rate(),
        HOST_BATCHES * model.host_latency(),
        SECOND,
    );
    let window = window.max(batches);
    // The other dies go on while some collect garbage. A cache has the writes for that itself.
    match model.stalls() && !model.has_cache {
        true => window
            .max(scale(model.throughput, model.stall / 2, SECOND))
            .max(FIRST_WINDOW),
        false => window,
    }
}
