// SPDX-License-Identifier: GPL-2.0

//! The bus that the dies of one channel share.

use std::collections::VecDeque;
use std::ops::Range;

/// When a channel is next free, seen from any moment.
///
/// One next-free time would not do: a read that waits for a busy plane books its transfer far
/// ahead, and would shut every other plane out of the idle channel until then.
#[derive(Clone)]
pub(crate) struct Channel {
    transfer_ns: u64,
    /// In order. Every gap between two of them has room for a transfer.
    booked: VecDeque<Range<u64>>,
}

impl Channel {
    pub(crate) fn new(transfer_ns: u64) -> Self {
        Self {
            transfer_ns,
            booked: VecDeque::new(),
        }
    }

    /// Books the first slot for one page from `earliest` on, and returns its end. Nothing will be
    /// booked before `past` any more.
    pub(crate) fn transfer(&mut self, past: u64, earliest: u64) -> u64 {
        let length = self.transfer_ns;
        if length == 0 {
            return earliest;
        }
        while self.booked.front().is_some_and(|slot| slot.end <= past) {
            self.booked.pop_front();
        }

        let mut at = self.booked.partition_point(|slot| slot.end <= earliest);
        let mut start = earliest;
        if let Some(slot) = self.booked.get(at).filter(|s| s.start < start + length) {
            start = slot.end;
            at += 1;
        }
        let end = start + length;

        let joins_previous = at > 0 && start - self.booked[at - 1].end < length;
        let joins_next = self.booked.get(at).is_some_and(|s| s.start - end < length);
        match (joins_previous, joins_next) {
            (true, true) => {
                self.booked[at - 1].end = self.booked[at].end;
                self.booked.remove(at);
            }
            (true, false) => self.booked[at - 1].end = end,
            (false, true) => self.booked[at].start = start,
            (false, false) => self.booked.insert(at, start..end),
        }
        end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_early_transfer_uses_the_gap_before_a_late_one() {
        let mut channel = Channel::new(10);
        assert_eq!(channel.transfer(0, 1000), 1010);
        assert_eq!(channel.transfer(0, 0), 10);
        assert_eq!(channel.transfer(0, 995), 1020);
    }

    #[test]
    fn transfers_never_overlap() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut channel = Channel::new(10);
        let mut ends: Vec<u64> = (0..2000)
            .map(|step| channel.transfer(step * 12, step * 12 + random.u64(..500)))
            .collect();
        ends.sort_unstable();
        assert!(ends.windows(2).all(|pair| pair[1] - pair[0] >= 10));
    }
}
