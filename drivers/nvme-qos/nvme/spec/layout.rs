// SPDX-License-Identifier: GPL-2.0

//! How the queues that a drive grants are shared out.
//!
//! A *set* is one completion queue with a submission queue, or *lane*, for each
//! priority. Given enough queues, each CPU has one set that interrupts and one that is
//! polled. With fewer, CPUs share sets; with fewer than eight, priorities share lanes.

use super::command::Priority;

/// The most lanes in a set.
pub const LANES: u16 = 4;

/// The sets of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sets {
    /// How many there are.
    pub count: u16,
    /// How many lanes each has.
    pub lanes: u16,
}

/// One set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The id of its completion queue.
    pub completion_queue: u16,
    /// The id of its first submission queue; the others follow.
    pub first_lane: u16,
    /// How many submission queues it has.
    pub lanes: u16,
    /// Its interrupt vector, unless it is polled.
    pub vector: Option<u16>,
}

/// All sets of a controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// At least one.
    pub interrupt: Sets,
    /// None on a drive with a single queue.
    pub poll: Sets,
    /// Whether each interrupting set has its own vector. If not, all use the admin queue's.
    pub own_vectors: bool,
}

impl Layout {
    /// How many submission queues `cpus` could use.
    pub fn wanted(cpus: u16) -> u16 {
        cpus.max(1).saturating_mul(2 * LANES).min(u16::MAX - 1)
    }

    /// Plans for `queues` submission queues and at least one set for each of `completion_queues`.
    pub fn new(cpus: u16, queues: u16, completion_queues: u16, vectors: u16) -> Self {
        let (cpus, queues) = (cpus.max(1), queues.clamp(1, u16::MAX - 1));
        let sets = (queues / LANES)
            .max(2)
            .min(queues)
            .min(completion_queues)
            .max(1);

        // Polling is the rarer use, so it gets a quarter of the sets, and what is left over.
        let reserved = (sets / 4).clamp(1, cpus).min(sets - 1);
        let interrupt = (sets - reserved)
            .min(cpus)
            .min(vectors.saturating_sub(1).max(1));
        let poll = (sets - interrupt).min(cpus);

        let interrupt_lanes = (queues - poll.min(1)).min(LANES);
        Self {
            interrupt: Sets {
                count: interrupt,
                lanes: interrupt_lanes,
            },
            poll: Sets {
                count: poll,
                lanes: (queues - interrupt_lanes).min(LANES),
            },
            own_vectors: vectors > 1,
        }
    }

    /// The interrupting sets, then the polled ones.
    pub fn places(&self) -> impl Iterator<Item = Place> + '_ {
        let mut first_lane: u16 = 1;
        (0..self.interrupt.count.saturating_add(self.poll.count)).map(move |index| {
            let interrupts = index < self.interrupt.count;
            let lanes = if interrupts {
                self.interrupt
            } else {
                self.poll
            }
            .lanes;
            let place = Place {
                completion_queue: index + 1,
                first_lane,
                lanes,
                vector: interrupts.then_some(if self.own_vectors { index + 1 } else { 0 }),
            };
            first_lane = first_lane.saturating_add(lanes);
            place
        })
    }

    /// The pairs of queues that no set has, of `queues` and `completion_queues` in all.
    pub fn spare(&self, queues: u16, completion_queues: u16) -> impl Iterator<Item = Place> {
        let ends = self.places().map(|place| {
            (
                place.first_lane.saturating_add(place.lanes),
                place.completion_queue.saturating_add(1),
            )
        });
        let (lane, completion_queue) = ends.last().unwrap_or((1, 1));
        let ids = (lane..=queues).zip(completion_queue..=completion_queues);
        ids.map(|(first_lane, completion_queue)| Place {
            completion_queue,
            first_lane,
            lanes: 1,
            vector: None,
        })
    }

    /// The vector of the CPUs that use the set with this index, if sets follow vectors. CPUs are
    /// grouped in the same order for both kinds of set.
    pub fn vector_near(&self, index: usize) -> Option<u16> {
        let (interrupting, polled) = (usize::from(self.interrupt.count), self.poll.count.into());
        let set = match index.checked_sub(interrupting) {
            None => index,
            Some(index) => index.checked_mul(interrupting)?.checked_div(polled)?,
        };
        let vector = u16::try_from(set).ok()?.checked_add(1);
        vector.filter(|_| self.own_vectors && set < interrupting)
    }

    /// Whether no two priorities share a lane, as the drive's own arbitration needs.
    pub fn separates_priorities(&self) -> bool {
        self.places().all(|place| place.lanes == LANES)
    }
}

impl Place {
    /// The lane, counted from 0, that serves `priority`. The highest ones are the first to share.
    #[inline]
    pub fn lane(&self, priority: Priority) -> u16 {
        (priority as u16).wrapping_mul(self.lanes) / LANES
    }
}
