// SPDX-License-Identifier: GPL-2.0

//! All that is known of one drive over one interval.

use super::{
    ledger::{Ledger, Standing, FULL_SPEED},
    members::{Member, ROOT},
    meter::{Interval, Totals},
};
use crate::{drive::Identity, groups::table::Now, provision::currency, tuning::Counters};
use qos_core::{PerClass, Policy, Settings};
use std::collections::HashMap;

/// What sysfs says of a drive.
#[derive(Default)]
pub struct State {
    pub drive: String,
    pub identity: Identity,
    pub settings: Settings,
    pub window_bytes: u64,
    /// In reads.
    pub write_cost: f64,
    pub counters: PerClass<Counters>,
    /// An older driver has none.
    pub tree: Option<Now>,
    /// The cgroups that have a floor. Only `why` looks them up.
    pub floors: Vec<String>,
}

/// The meter sees tenants that bypass the scheduler, and the ledger those that find no row.
pub struct Sample {
    pub state: State,
    pub interval: Interval,
    pub ledger: Ledger,
    /// One for each of the ledger's groups, and then the tenants that only the meter has seen.
    pub members: Vec<Member>,
    /// For each of the meter's tenants, its place in those.
    pub metered: Vec<usize>,
}

impl Sample {
    /// `members` are those of the ledger's groups. `identify` makes the rest.
    pub fn new(
        state: State,
        interval: Interval,
        ledger: Ledger,
        mut members: Vec<Member>,
        identify: impl Fn(qos_core::Tenant) -> Member,
    ) -> Self {
        let places = members.iter().map(|it| it.tenant.bits()).zip(0..);
        let places: HashMap<_, _> = places.collect();
        let mut metered = Vec::new();
        for (tenant, _) in &interval.tenants {
            let known = places.get(&tenant.bits()).copied();
            metered.push(known.unwrap_or(members.len()));
            members.extend(known.is_none().then(|| identify(*tenant)));
        }
        Self {
            state,
            interval,
            ledger,
            members,
            metered,
        }
    }

    /// Whether any I/O was charged to a cgroup below the root.
    pub fn has_cgroups(&self) -> bool {
        self.members.iter().any(|member| member.account != ROOT)
    }

    /// Of the members that pass `is_own`, without an estimate that is plainly wrong.
    pub fn standing(&self, is_own: impl Fn(&Member) -> bool) -> Standing {
        let standing = self.ledger.standing(|place| is_own(&self.members[place]));
        if self.state.settings.policy == Policy::None && standing.capped == 0.0 {
            return Standing::default();
        }
        // A process is timed only once it has a group, by when a brief one has done its waiting.
        let totals = self.totals(is_own);
        let noticeable = (1.0 - FULL_SPEED) * self.interval.seconds * 1e9;
        let has_waited = totals.wait_ns > totals.drive_ns.max(noticeable);
        if has_waited && standing.kept_speed >= Some(FULL_SPEED) && self.share(&totals) < 0.5 {
            return Standing {
                seconds: standing.seconds,
                due: standing.due,
                ..Standing::default()
            };
        }
        standing
    }

    /// What the members that pass `is_own` have got.
    pub fn totals(&self, is_own: impl Fn(&Member) -> bool) -> Totals {
        let mut totals = Totals::default();
        for (&place, (_, metered)) in self.metered.iter().zip(&self.interval.tenants) {
            if is_own(&self.members[place]) {
                totals.merge(metered);
            }
        }
        totals.merge(&self.unmetered(is_own));
        totals
    }

    /// What of that the meter has missed, for lack of rows.
    pub fn unmetered(&self, is_own: impl Fn(&Member) -> bool) -> Totals {
        let (mut missed, mut is_metered) = ([0.0; 3], vec![false; self.members.len()]);
        let mut add = |sign: f64, figures: [f64; 3]| {
            (0..3).for_each(|index| missed[index] += sign * figures[index]);
        };
        for (&place, (_, it)) in self.metered.iter().zip(&self.interval.tenants) {
            is_metered[place] = true;
            if is_own(&self.members[place]) {
                add(-1.0, [it.requests, it.read_bytes, it.written_bytes]);
            }
        }
        let mut has_missed = false;
        for (place, it) in self.ledger.groups().iter().enumerate() {
            if is_own(&self.members[place]) {
                add(1.0, [it.requests, it.read_bytes, it.written_bytes]);
                has_missed |= !is_metered[place];
            }
        }
        // The two count at different moments, so they never quite agree.
        let [requests, read_bytes, written_bytes] =
            missed.map(|it| if has_missed { it.max(0.0) } else { 0.0 });
        Totals {
            requests,
            read_bytes,
            written_bytes,
            ..Totals::default()
        }
    }

    /// In what the policy shares out.
    pub fn cost(&self, totals: &Totals) -> f64 {
        let bytes = totals.read_bytes + totals.written_bytes;
        let written = totals.written_bytes / bytes.max(1.0);
        let factor = 1.0 + written * (self.state.write_cost - 1.0);
        let requests = totals.requests.max(1.0);
        let each = currency::of_request(self.state.settings.policy, bytes / requests, factor);
        if totals.requests + bytes > 0.0 {
            each * requests
        } else {
            0.0
        }
    }

    /// The part of the drive that `totals` are.
    pub fn share(&self, totals: &Totals) -> f64 {
        let classes = self.interval.classes.0.iter();
        let all: f64 = classes.map(|totals| self.cost(totals)).sum();
        (self.cost(totals) / all.max(1.0)).min(1.0)
    }
}
