// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool start`, `stop` and `destroy`.

use super::{list, Answer, Consent, Context};
use crate::{
    claims,
    commands::{consent::Loss, volume},
    contents,
    live::{self, residence::Residence},
    output,
    pool::{
        self, assembly,
        label::{self, Label},
        progress::Progress,
        scratch,
        slot::{self, Place, Slot},
        unfinished,
    },
};
use anyhow::{ensure, Result};
use std::collections::BTreeSet;

#[derive(clap::Args)]
pub struct Args {
    /// Only this one
    #[arg(value_parser = pool::name)]
    pool: Option<String>,
    /// Only with this disk, which has just appeared
    #[arg(long, hide = true)]
    disk: Option<String>,
    /// Stay in memory while waiting for a replacement, which may die with swap paused
    #[arg(long, hide = true)]
    standby: bool,
}

pub fn start(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    let _residence = args.standby.then(|| Residence::take(host));
    let turn = host.take_turn()?;
    live::check_finished(host)?;
    let slots = Slot::all(host);
    // Disks appear in an upgrade too, which has connected them by now.
    let is_new = |place: &Place| !slots.iter().any(|slot| slot.is_on(&place.drive.address));
    let is_named = |name: &str| args.pool.as_ref().is_none_or(|pool| pool == name);
    let is_wanted = |pool: &str, place: &Place| {
        let is_it = |disk: &String| *disk == place.disk && is_new(place);
        is_named(pool) && args.disk.as_ref().is_none_or(is_it)
    };
    let (mut members, mut replacements) = assembly::survey(host)?;
    // A replacement that was killed in a pause may have no drive left.
    for slot in slots.iter().filter(|slot| slot.device.is_suspended()) {
        let mut labels = members.iter().map(|(label, _)| label.slot_name());
        let has_drive = labels.any(|name| name == slot.device.name)
            || replacements.iter().any(|it| it.is_of(slot));
        if !has_drive && args.disk.is_none() && is_named(&slot.pool) {
            slot.release()?;
        }
    }
    members.retain(|(label, place)| is_wanted(&label.pool, place));
    replacements.retain(|it| it.places().any(|place| is_wanted(it.pool(), place)));
    // A drive that udev has yet to move must stay free, and will appear again.
    let is_due = |place: &Place| !place.drive.is_ours() && claims::has(host, &place.drive.identity);
    let is_other = |place: &&Place| args.disk.iter().any(|disk| *disk != place.disk);
    replacements.retain(|it| {
        !it.places().filter(is_other).any(is_due) || it.places().all(|it| !it.drive.is_ours())
    });
    if let Some(pool) = &args.pool {
        ensure!(
            !members.is_empty() || !replacements.is_empty(),
            "no drive belongs to a pool '{pool}'; see `nvme-qos list`"
        );
    }

    // What goes wrong with one drive or pool must not hold up the others.
    let mut failures = Vec::new();
    let mut pools = BTreeSet::new();
    for replacement in &mut replacements {
        match replacement.start(host) {
            Ok(()) if replacement.progress.is_abandoned => {}
            Ok(()) => output::warn(replacement.advice()),
            // At boot, one of its two drives comes first.
            Err(error) if args.disk.is_some() && replacement.places().count() == 1 => {
                output::warn(format!("{error:#}"));
            }
            Err(error) => failures.push(error),
        }
        pools.extend(replacement.slot(host).map(|slot| slot.pool));
    }
    for (label, place) in &members {
        failures.extend(assembly::connect(host, label, place).err());
        pools.insert(label.pool.clone());
    }
    let mut started = Vec::new();
    for name in &pools {
        match assembly::activate(host, name).and_then(|pool| scratch::sweep(host, pool)) {
            Ok(pool) => started.push(pool),
            Err(error) => failures.push(error),
        }
    }
    drop(turn);
    for pool in &started {
        // A boot does not wait for an erasure.
        match args.disk {
            Some(_) => unfinished::advice(host, pool).iter().for_each(output::warn),
            None => failures.extend(volume::finish(host, pool).err()),
        }
    }
    let entries: Vec<_> = started.iter().map(list::Entry::new).collect();
    if args.disk.is_none() || !entries.is_empty() {
        context.report_list(&entries, failures.is_empty().into(), list::show)?;
    }
    let failures: Vec<_> = failures.iter().map(|error| format!("{error:#}")).collect();
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(Answer::Yes)
}

fn report(context: &Context, name: &str, state: &str) -> Result<Answer> {
    let report = serde_json::json!({"name": name, "state": state});
    context.report(&report, |_| {
        output::say(format!("The pool {name} is {state}."))
    })
}

pub fn stop(context: &Context, name: &str) -> Result<Answer> {
    let host = &context.host;
    let _turn = host.take_turn()?;
    live::check_finished(host)?;
    let slots = Slot::of_pool(host, name);
    ensure!(
        !slots.is_empty(),
        "no pool '{name}' is started; see `nvme-qos pool list`"
    );
    slots.iter().try_for_each(Slot::check_running)?;
    slot::remove(host, &slots)?;
    report(context, name, "stopped")
}

pub fn destroy(context: &Context, name: &str, consent: &Consent) -> Result<Answer> {
    let host = &context.host;
    let (_turn, (slots, members)) = consent.obtain(host, name, || {
        live::check_finished(host)?;
        let (slots, mut members) = (Slot::of_pool(host, name), assembly::labelled(host)?);
        members.retain(|(label, _)| label.pool == name);
        ensure!(
            !slots.is_empty() || !members.is_empty(),
            "there is no pool '{name}'; see `nvme-qos pool list`"
        );
        slots.iter().try_for_each(Slot::check_running)?;
        slot::check_unused(host, &slots)?;
        let disks = members
            .iter()
            .map(|(_, place)| format!(", on {}", place.disk));
        let summary = format!(
            "the pool {name} with all its volumes{}",
            disks.collect::<String>()
        );
        let volumes = slot::volumes(host, &slots).into_iter();
        let contents = volumes.map(|it| contents::of_device(host, &it.kernel_name, &it.name));
        let contents = contents.collect();
        Ok(((slots, members), Loss { summary, contents }))
    })?;
    slot::remove(host, &slots)?;
    let wipe = |(_, place): &(Label, Place)| {
        claims::remove(host, &place.drive.identity).and_then(|()| label::wipe(host, &place.disk))
    };
    let results: Vec<_> = members.iter().map(wipe).collect();
    results.into_iter().collect::<Result<()>>()?;
    for (label, _) in &members {
        Progress::forget(host, &label.slot_name())?;
    }
    report(context, name, "destroyed")
}
