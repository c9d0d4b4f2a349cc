// SPDX-License-Identifier: GPL-2.0

//! What 100% of a drive is, for a cap that is given as a percentage.

use super::group::{Amount, Group, Limit, Measure};
use crate::{
    drive::Drive,
    host::{self, Host},
    provision::profile::{Curve, Op, Profile},
};
use anyhow::{anyhow, Error};
use qos_core::qos::WHOLE_DRIVE;
use std::collections::BTreeMap;

/// Where `calibrate` saves them.
pub const PROFILES: &str = "/var/lib/nvme-qos";

/// The best rates that a drive's profile has, by the caps that they are for.
pub struct Capacity(BTreeMap<Limit, f64>);

impl Capacity {
    /// Empty if the drive has no sound profile.
    pub fn of(host: &Host, drive: &Drive) -> Self {
        let file = format!("{}.profile", drive.identity.file_name());
        let text = host::read(host.path(PROFILES).join(file));
        let profile = text.and_then(|it| Profile::parse(&it)).unwrap_or_default();
        let mut best = BTreeMap::new();
        for curve @ Curve { op, size, .. } in &profile.curves {
            for (measure, each) in [(Measure::Bytes, *size), (Measure::Requests, 1)] {
                let rate = best.entry(Limit::cap(*op, measure)).or_default();
                *rate = (curve.peak_iops() * f64::from(each)).max(*rate);
            }
        }
        Self(best)
    }

    /// A cap as a rate, if that is known.
    pub fn rate(&self, cap: Limit, amount: Amount) -> Option<u64> {
        match amount {
            Amount::Rate(rate) => Some(rate),
            Amount::Share(share) => {
                let rate = self.0.get(&cap)? * f64::from(share) / f64::from(WHOLE_DRIVE);
                Some((rate.round() as u64).max(1))
            }
        }
    }

    /// Why a cap of `group` has no rate on `drive`, if one has none.
    pub fn gap(&self, group: &Group, drive: &Drive) -> Option<Error> {
        let (cap, _) = group.terms.limits.iter().find(|&(&limit, &amount)| {
            !matches!(limit, Limit::Floor(_)) && self.rate(limit, amount).is_none()
        })?;
        let (key, name) = (cap.key(), &drive.name);
        let has_reads = self.0.contains_key(&Limit::cap(Op::Read, Measure::Bytes));
        let (lack, remedy) = match has_reads {
            true => (
                "whose profile has no writes",
                "see `nvme-qos calibrate --help`".into(),
            ),
            false => (
                "which has no profile",
                format!("run `nvme-qos calibrate {name}`"),
            ),
        };
        Some(anyhow!(
            "{key} of {} is a percentage of {name}, {lack}; {remedy}, or give a rate",
            group.name
        ))
    }
}
