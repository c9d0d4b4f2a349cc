// SPDX-License-Identifier: GPL-2.0

//! Who waits, for another's promise or for a measurement.
//!
//! When one who lags is short of its due, those who keep up pause, unless they are short of theirs.
//! When anybody falls below its bound all the same, it is *served*: all others pause. Taking turns
//! on the whole drive keeps the promise whatever the drive and the tenants are like.

use super::{
    super::{
        group::{HOLDS_READS, HOLDS_WRITES},
        io::Platform,
        math::signed,
    },
    measure::Measurements,
    promise::{Deficits, Pause},
    times::{MEMORY_TURNS, MOST_TURNS, SURPLUS_TURNS},
    tree::{Node, Tree},
};

/// The pause that is under way, if any.
#[derive(Default)]
pub(super) struct Pauses {
    /// The slot of the group for which all others pause.
    pub(super) served: Option<usize>,
    /// All who keep up pause.
    pub(super) is_paused: bool,
    /// How many turns it has lasted.
    turns: u64,
}

impl Pauses {
    /// How far those who were paused were out of the way in the period that has ended.
    pub(super) fn extent(&self, measured: &Measurements, now: u64) -> Pause {
        match self.turns {
            0 | 1 => Pause::None,
            _ if measured.model.may_be_at_work() && measured.is_writing(now) => Pause::Draining,
            _ => Pause::Whole,
        }
    }

    /// Begins, extends or ends a pause.
    pub(super) fn decide<P: Platform>(
        &mut self,
        tree: &Tree<P>,
        deficits: &Deficits,
        measured: &Measurements,
        shares: bool,
    ) {
        let model = &measured.model;
        if !shares || measured.is_measuring() || !model.is_ready() {
            *self = Self::default();
            return;
        }
        let margin = signed(SURPLUS_TURNS * model.long_turn());
        let own = self.served.and_then(|slot| tree.get(slot));
        let own = own
            .filter(|it| it.can_be_served)
            .map(|it| it.balance.shortfall);
        let served = deficits.neediest.and_then(|(most, neediest)| match own {
            Some(_)
                if self.turns.saturating_mul(model.turn()) >= MOST_TURNS * model.long_turn() =>
            {
                None
            }
            // Handing the drive over takes time, so it is not done for little.
            Some(own) if own > -margin && own > most - 3 * margin => self.served,
            // The clock itself makes up for much that one who keeps up has lost.
            _ if tree.get(neediest).is_some_and(|it| it.keeps_up) => {
                (most > 2 * margin).then_some(neediest)
            }
            _ => (most > margin).then_some(neediest),
        });
        let turns = if served == self.served { self.turns } else { 0 };
        // Only a second turn shows what somebody does alone.
        let is_wanted = |lagging| lagging > 0 || turns == 1 && deficits.lacks_rate;
        let both = deficits.lagging.zip(deficits.keeping_up);
        let is_paused = match served.and_then(|slot| tree.get(slot)) {
            Some(node) => !node.keeps_up,
            None => {
                turns < MOST_TURNS
                    && both.is_some_and(|(lagging, others)| is_wanted(lagging) && others <= 0)
            }
        };
        *self = Self {
            served,
            is_paused,
            turns: if is_paused || served.is_some() {
                turns + 1
            } else {
                0
            },
        };
    }

    /// Sets what each group has to hold back.
    pub(super) fn apply<P: Platform>(
        &self,
        tree: &mut Tree<P>,
        deficits: &Deficits,
        measured: &Measurements,
        now: u64,
    ) {
        let model = &measured.model;
        let limit = signed(MOST_TURNS * 3 / 4 * model.long_turn());
        let is_enough = deficits.neediest.is_none_or(|(most, _)| most <= limit);
        // Sizes may have changed since a probe for large reads began, and somebody has to go.
        let sampled = match measured.sampled_size() {
            0 => 0,
            size => size.min(largest_reader(tree, now)),
        };
        tree.for_all(|slot, node, parent| {
            // Such reads are in hardly anybody's way, and their tail counts.
            let is_spared = node.light_until > now && node.is_among_modest;
            // A target goes before another's bound, but not for long.
            let has_target = is_enough && node.is_leaf && node.has_target;
            let is_paused = match self.served {
                _ if has_target && !self.is_paused => false,
                Some(_) if has_target && node.lags => false,
                Some(served) if served == slot || node.is_below(served) => false,
                Some(_) if has_no_recourse(node, parent) => false,
                Some(_) => !(is_spared && is_enough && node.writes_until <= now),
                None if (1..=sampled / 2).contains(&node.size) => true,
                None => self.is_paused && node.keeps_up,
            };
            let holds_reads = is_paused
                || measured.holds_reads() && !is_spared && (measured.is_probing() || !has_target);
            let holds_writes = is_paused || measured.holds_writes();
            node.holds = (u8::from(holds_reads) * HOLDS_READS as u8)
                | (u8::from(holds_writes) * HOLDS_WRITES as u8);
            // The clock runs on meanwhile, which must not make it seem to lag.
            if node.keeps_up && (is_paused && self.served.is_some() || measured.is_measuring()) {
                node.held_until = now.saturating_add(MEMORY_TURNS * model.turn());
            }
        });
    }
}

/// The largest size of the requests of a tenant that only reads.
fn largest_reader<P: Platform>(tree: &Tree<P>, now: u64) -> u64 {
    let nodes = tree.awake().map(|(_, node)| node);
    let readers =
        nodes.filter(|it| it.tenant().is_some() && it.is_active && it.writes_until <= now);
    readers.map(|it| it.size).max().unwrap_or(0)
}

/// Whether a pause would take time from `node` that no other could give back.
fn has_no_recourse(node: &Node, parent: &Node) -> bool {
    let can_be_served = node.can_be_served || parent.can_be_served;
    !can_be_served && (node.balance.shortfall > 0 || node.size == 0)
}
