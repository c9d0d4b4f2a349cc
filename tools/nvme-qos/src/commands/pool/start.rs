// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool start`, `stop` and `destroy`.

use super::{list, Answer, Consent, Context};
use crate::{
    claims,
    commands::{consent::Loss, volume},
    contents, live, output,
    pool::{
        self, assembly,
        label::{self, Label},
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
}

pub fn start(context: &Context, args: Args) -> Result<Answer> {
    let host = &context.host;
    let turn = host.take_turn()?;
    live::check_finished(host)?;
    let slots = Slot::all(host);
    // Disks appear in an upgrade too, which has connected them by now.
    let is_new = |place: &Place| !slots.iter().any(|slot| slot.is_on(&place.drive.address));
    let is_wanted = |(label, place): &(Label, Place)| {
        args.pool.as_ref().is_none_or(|pool| *pool == label.pool)
            && args
                .disk
                .as_ref()
                .is_none_or(|disk| *disk == place.disk && is_new(place))
    };
    let members: Vec<_> = assembly::members(host)?
        .into_iter()
        .filter(is_wanted)
        .collect();
    if let Some(pool) = &args.pool {
        ensure!(
            !members.is_empty(),
            "no drive belongs to a pool '{pool}'; see `nvme-qos list`"
        );
    }

    // What goes wrong with one drive or pool must not hold up the others.
    let mut failures = Vec::new();
    for (label, place) in &members {
        failures.extend(assembly::connect(host, label, place).err());
    }
    let mut started = Vec::new();
    for name in BTreeSet::from_iter(members.iter().map(|(label, _)| &label.pool)) {
        match assembly::activate(host, name) {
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
        context.report(&entries, |entries| list::show(entries))?;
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
    slots.iter().try_for_each(Slot::check_settled)?;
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
        slots.iter().try_for_each(Slot::check_settled)?;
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
    report(context, name, "destroyed")
}
