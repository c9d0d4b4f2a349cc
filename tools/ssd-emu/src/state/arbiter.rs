// SPDX-License-Identifier: GPL-2.0

//! Which I/O submission queue to fetch from next.
//!
//! Queues of one class take turns, a burst each. Under the weighted mechanisms the urgent class
//! goes first, and the other three run one deficit round robin: a command costs 1 under WRR and
//! its bytes under DRR.

use crate::constants::entry::bits;
use std::collections::VecDeque;

/// The bytes that one unit of weight buys under DRR, and the cost of a command without data.
pub(crate) const QUANTUM: u64 = 4096;
/// Bounds the rounds that it takes to afford one command.
const MAX_COST: u64 = 8192 * QUANTUM;
const UNLIMITED_BURST: u32 = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mechanism {
    #[default]
    RoundRobin,
    Wrr,
    Drr,
}

impl Mechanism {
    pub(crate) fn name(self) -> &'static str {
        ["round-robin", "wrr", "drr"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Urgent,
    High,
    Medium,
    Low,
    Admin,
}

impl Priority {
    pub(crate) fn from_field(field: u32) -> Self {
        [Self::Urgent, Self::High, Self::Medium, Self::Low][field as usize % 4]
    }

    pub(crate) fn name(self) -> &'static str {
        ["urgent", "high", "medium", "low", "admin"][self as usize]
    }
}

#[derive(Default)]
struct PriorityClass {
    /// The queues that may have commands; the first has the turn.
    ring: VecDeque<u16>,
    taken_in_burst: u32,
    credit: u64,
}

impl PriorityClass {
    /// Drops idle queues from the front, and returns the size of the next command.
    pub(crate) fn peek(&mut self, next_size: &mut impl FnMut(u16) -> Option<u64>) -> Option<u64> {
        while let Some(&queue) = self.ring.front() {
            if let Some(size) = next_size(queue) {
                return Some(size);
            }
            self.ring.pop_front();
            self.taken_in_burst = 0;
        }
        None
    }

    fn take(&mut self, burst: u32) -> Option<u16> {
        let queue = *self.ring.front()?;
        self.taken_in_burst += 1;
        if self.taken_in_burst >= burst {
            self.ring.rotate_left(1);
            self.taken_in_burst = 0;
        }
        Some(queue)
    }
}

#[derive(Default)]
pub(crate) struct Arbiter {
    pub(crate) mechanism: Mechanism,
    /// The value of the Arbitration feature.
    pub(crate) setting: u32,
    /// Urgent, which is every queue under round robin; then high, medium and low.
    classes: [PriorityClass; 4],
    /// Which of the weighted classes has the turn, from 0.
    turn: usize,
}

impl Arbiter {
    /// High, medium and low.
    pub(crate) fn weights(&self) -> [u32; 3] {
        [24, 16, 8].map(|low| bits(self.setting, low, 8) + 1)
    }

    fn burst(&self) -> u32 {
        match bits(self.setting, 0, 3) {
            UNLIMITED_BURST => u32::MAX,
            exponent => 1 << exponent,
        }
    }

    /// Notes that an I/O queue may have commands.
    pub(crate) fn wake(&mut self, queue: u16, priority: Priority) {
        let class = match self.mechanism {
            Mechanism::RoundRobin => 0,
            _ => priority as usize % self.classes.len(),
        };
        if !self.classes[class].ring.contains(&queue) {
            self.classes[class].ring.push_back(queue);
        }
    }

    pub(crate) fn forget(&mut self, queue: u16) {
        for class in &mut self.classes {
            class.ring.retain(|&other| other != queue);
        }
    }

    /// Picks the queue for one command. `next_size` gives the bytes of a queue's next command, or
    /// `None`, which leaves the queue out until it is woken.
    pub(crate) fn pick(&mut self, mut next_size: impl FnMut(u16) -> Option<u64>) -> Option<u16> {
        let (burst, weights) = (self.burst(), self.weights());
        let [urgent, weighted @ ..] = &mut self.classes;
        if urgent.peek(&mut next_size).is_some() {
            return urgent.take(burst);
        }

        let (unit, most) = match self.mechanism {
            Mechanism::Drr => (QUANTUM, MAX_COST),
            _ => (1, 1),
        };
        let mut costs = [None; 3];
        for (class, cost) in weighted.iter_mut().zip(&mut costs) {
            *cost = class.peek(&mut next_size).map(|size| size.clamp(1, most));
        }
        costs.iter().flatten().next()?;
        loop {
            let class = &mut weighted[self.turn];
            match costs[self.turn] {
                Some(cost) if cost <= class.credit => {
                    class.credit -= cost;
                    return class.take(burst);
                }
                Some(_) => {}
                // An idle class saves nothing up.
                None => class.credit = 0,
            }
            self.turn = (self.turn + 1) % weighted.len();
            weighted[self.turn].credit += unit * u64::from(weights[self.turn]);
        }
    }
}
