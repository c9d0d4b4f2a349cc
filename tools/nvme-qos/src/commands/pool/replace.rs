// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool replace`.

use super::{join, list, Answer, Consent, Context, Named};
use crate::{
    claims,
    commands::consent::Loss,
    drive::Drive,
    host::Host,
    output,
    pool::{
        copy::{self, Losses},
        label,
        lvm::{self, Member, Pool},
        medium,
        slot::{self, Place, Slot},
    },
    units,
};
use anyhow::{ensure, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    named: Named,
    /// The new drive
    drive: String,
    /// The drive whose volumes are to move [default: give up those that are missing]
    #[arg(long, value_name = "DRIVE")]
    old: Option<String>,
    #[command(flatten)]
    consent: Consent,
}

#[derive(Serialize)]
struct Report {
    pool: list::Entry,
    lost_volumes: Vec<String>,
    unreadable_bytes: Losses,
}

fn lost_volumes(pool: &Pool) -> Vec<String> {
    let lost = pool.volumes.iter().filter(|volume| pool.has_lost(volume));
    lost.map(|volume| format!("{}/{}", pool.name, volume.name))
        .collect()
}

/// The slots that lead to nothing that LVM can read.
fn dead_slots(host: &Host, pool: &Pool) -> Vec<Slot> {
    let working = || {
        pool.members
            .iter()
            .filter_map(|member| member.slot.as_ref())
    };
    let mut slots = Slot::of_pool(host, &pool.name);
    slots.retain(|slot| working().all(|other| other.device.name != slot.device.name));
    slots
}

/// The pool, the address of the drive to copy from, and the new disk.
type Plan = (Pool, Option<String>, Place);

fn plan(host: &Host, args: &Args) -> Result<(Plan, Loss)> {
    let name = &args.named.pool;
    let pool = Pool::load(host, name)?;
    let (mut places, mut loss) = join::vet(host, name, std::slice::from_ref(&args.drive))?;
    let new = places.remove(0);
    let Some(old) = &args.old else {
        ensure!(
            pool.missing().next().is_some(),
            "{name} lacks no drive; name the one to replace with --old"
        );
        slot::check_unused(host, &dead_slots(host, &pool))?;
        for volume in lost_volumes(&pool) {
            loss.summary += &format!(", and gives up {volume}");
        }
        return Ok(((pool, None, new), loss));
    };
    let old = Drive::find(host, old)?;
    pool.member_at(&old.address)?;
    let size = |drive: &Drive| drive.disks.iter().map(|disk| disk.bytes).sum::<u64>();
    ensure!(
        size(&new.drive) >= size(&old),
        "{} is smaller than {}; it takes a drive of at least {} bytes",
        new.drive.name,
        old.name,
        size(&old)
    );
    Ok(((pool, Some(old.address), new), loss))
}

fn migrate(host: &Host, pool: &Pool, member: &Member, new: &Place) -> Result<Losses> {
    let new = join::adopt(host, new)?;
    label::wipe(host, &new.disk)?;
    medium::forget_partitions(host, &new)?;
    let progress = ProgressBar::new(member.data_start + member.bytes - member.free_bytes);
    progress.set_style(ProgressStyle::with_template(
        "copying {wide_bar} {percent}%, {eta} left",
    )?);
    let losses = copy::migrate(host, member, &new, |bytes| progress.inc(bytes));
    progress.finish_and_clear();
    let losses = losses?;
    // The data has moved, so what follows must not hide the losses.
    let tidy = || {
        if let Some((slot, old)) = member.slot.as_ref().zip(member.place()) {
            claims::remove(host, &old.drive.identity)?;
            if new.drive.disks[0].bytes > old.drive.disks[0].bytes {
                lvm::run(host, &pool.name, "pvresize", &[&slot.node()])?;
            }
        }
        anyhow::Ok(())
    };
    tidy().unwrap_or_else(|error| output::warn(format!("{error:#}")));
    Ok(losses)
}

fn give_up_missing(host: &Host, pool: &Pool, new: Place) -> Result<()> {
    let name = &pool.name;
    join::enrol(host, name, &[new], &["vgextend"])?;
    slot::remove(host, &dead_slots(host, &Pool::load(host, name)?))?;
    lvm::run(
        host,
        name,
        "vgreduce",
        &["--removemissing", "--force", name],
    )
    .map(drop)
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let (host, name) = (&context.host, &args.named.pool);
    let (_turn, (pool, old, new)) = args.consent.obtain(host, name, || plan(host, &args))?;
    let (lost_volumes, unreadable_bytes) = match old {
        Some(old) => (
            Vec::new(),
            migrate(host, &pool, pool.member_at(&old)?, &new)?,
        ),
        None => give_up_missing(host, &pool, new).map(|()| (lost_volumes(&pool), Losses::new()))?,
    };
    for volume in &lost_volumes {
        output::warn(format!(
            "{volume} went with its drive; create it anew, and restore it from a backup"
        ));
    }
    for (volume, &bytes) in &unreadable_bytes {
        let size = units::show_size(bytes as f64);
        output::warn(format!(
            "{size} of {volume} could not be read, and are zeros now; check its data"
        ));
    }
    let report = Report {
        pool: list::Entry::new(&Pool::publish(host, name)?),
        lost_volumes,
        unreadable_bytes,
    };
    context.report(&report, |report| {
        list::show(std::slice::from_ref(&report.pool))
    })?;
    Ok(report.unreadable_bytes.is_empty().into())
}
