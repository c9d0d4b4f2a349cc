// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool replace` in a pool whose last replacement is unfinished.
//!
//! The drive that is named stays, be it the new one or the old. Consent is needed only if the other
//! has gone with data that nothing else has.

use super::replace::{self, Args, Damage};
use crate::{
    drive::Drive,
    host::{Host, Turn},
    live,
    pool::{
        assembly, copy,
        progress::Progress,
        replacement::Replacement,
        slot::{Place, Slot},
    },
    units,
};
use anyhow::{ensure, Context, Result};

struct Plan {
    replacement: Replacement,
    keeps_old: bool,
    /// What would be destroyed.
    loss: Option<String>,
}

/// The volumes of which the old drive may have missed writes, and the new one is not there to tell.
fn outdated(host: &Host, replacement: &Replacement) -> Vec<String> {
    let progress = &replacement.progress;
    let end = match Progress::recall(host, &progress.label.slot_name()) {
        _ if replacement.new.is_some() => 0,
        Some(_) => progress.moved.bytes,
        // The old drive's own account ends where it began to refuse writes.
        None => progress.bytes,
    };
    let names = copy::without_metadata(progress.volumes_in(0..end).into_keys().collect());
    let path = |name| format!("{}/{name}", replacement.pool());
    names.iter().map(path).collect()
}

fn plan(host: &Host, args: &Args) -> Result<Option<Plan>> {
    let Some(replacement) = Replacement::of_pool(host, &args.named.pool)? else {
        return Ok(None);
    };
    let is_at = |place: &Option<Place>, drive: &Drive| {
        (place.iter()).any(|place| place.drive.address == drive.address)
    };
    let drive = Drive::find_whole(host, &args.drive).with_context(|| replacement.advice())?;
    let is_complete = replacement.progress.is_complete();
    let keeps_old = is_at(&replacement.old, &drive);
    let is_possible = match (keeps_old, &args.old) {
        (true, old) => old.is_none() && !(is_complete && replacement.new.is_some()),
        (false, _) if !is_at(&replacement.new, &drive) => false,
        // --old asks for a copy, and so never gives anything up.
        (false, Some(old)) if !is_complete => {
            Drive::find(host, old).is_ok_and(|old| is_at(&replacement.old, &old))
        }
        (false, _) => true,
    };
    ensure!(is_possible, replacement.advice());

    let mut losses = Vec::new();
    if keeps_old {
        let loss = |volume| format!("what was written to {volume} since the replacement began");
        losses.extend(outdated(host, &replacement).iter().map(loss));
    } else if replacement.old.is_none() {
        replacement.check_closed(host, &replacement.cut_off())?;
        let (pool, progress) = (replacement.pool(), &replacement.progress);
        for (name, bytes) in progress.volumes_in(progress.copied.bytes..progress.bytes) {
            let size = units::show_size(bytes as f64);
            losses.push(format!("the {size} of {pool}/{name} that were not copied"));
        }
    }
    Ok(Some(Plan {
        replacement,
        keeps_old,
        loss: (!losses.is_empty()).then(|| losses.join(" and ")),
    }))
}

/// Brings the volumes up, and notes where they lie: LVM's own commands may have changed that.
fn survey(host: &Host, replacement: &mut Replacement) -> Result<()> {
    replacement.start(host)?;
    let pool = assembly::activate(host, replacement.pool())?;
    let member = pool.member_at(&replacement.old_place()?.drive.address)?;
    copy::survey(&mut replacement.progress, member);
    Ok(())
}

fn keep_new(host: &Host, replacement: &mut Replacement) -> Result<Damage> {
    match (replacement.progress.is_complete(), &replacement.old) {
        (true, _) => replacement.start(host)?,
        (false, None) => copy::give_up_the_rest(host, replacement)?,
        (false, Some(_)) => {
            survey(host, replacement)?;
            replace::copy(host, replacement)?;
        }
    }
    replace::finish(host, replacement)
}

fn keep_old(host: &Host, replacement: &mut Replacement) -> Result<Damage> {
    let mut damage = Damage {
        outdated_volumes: outdated(host, replacement),
        ..Default::default()
    };
    if replacement.new.is_some() {
        survey(host, replacement)?;
        damage.unreadable_bytes = replacement.progress.moved.losses.clone();
    }
    if let Err(error) = copy::back(host, replacement) {
        // The first error is the one to report.
        let _ = survey(host, replacement);
        return Err(error.context(replacement.advice()));
    }
    damage.warn();
    replacement.abandon(host)?;
    Slot::create(host, &replacement.progress.label, replacement.old_place()?).map(|()| damage)
}

/// None if there is nothing to resume.
pub fn run(host: &Host, args: &Args) -> Result<Option<(Turn, Damage)>> {
    let name = &args.named.pool;
    let turn = host.take_turn()?;
    live::check_finished(host)?;
    // The volumes must not wait for the question, or for a refusal.
    if let Some(mut replacement) = Replacement::of_pool(host, name)? {
        if replacement.slot(host).is_some() {
            replacement.start(host)?;
        }
    }
    let (turn, mut plan) = match plan(host, args)? {
        None => return Ok(None),
        Some(plan) if plan.loss.is_none() => (turn, plan),
        Some(_) => {
            drop(turn);
            args.consent.obtain(host, name, || {
                let plan = plan(host, args)?.context("things have changed; run this again")?;
                let loss = plan.loss.clone().unwrap_or("nothing".into());
                Ok((plan, loss))
            })?
        }
    };
    let damage = match plan.keeps_old {
        true => keep_old(host, &mut plan.replacement)?,
        false => keep_new(host, &mut plan.replacement)?,
    };
    Ok(Some((turn, damage)))
}
