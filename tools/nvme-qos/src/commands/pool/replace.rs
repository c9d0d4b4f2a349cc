// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos pool replace`.

use super::{join, list, resume, Answer, Consent, Context, Named};
use crate::{
    claims,
    commands::consent::Loss,
    drive::Drive,
    host::{self, Host},
    output,
    pool::{
        assembly, copy, label,
        lvm::{self, Member, Pool},
        medium,
        progress::Losses,
        replacement::Replacement,
        slot::{self, Place, Slot},
        unfinished,
    },
    units,
};
use anyhow::{anyhow, bail, ensure, Context as _, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub(super) named: Named,
    /// The new drive; or of a replacement that is unfinished, the drive that is to stay
    pub(super) drive: String,
    /// The drive whose volumes are to move [default: give up those that are missing]
    #[arg(long, value_name = "DRIVE")]
    pub(super) old: Option<String>,
    #[command(flatten)]
    pub(super) consent: Consent,
}

/// What has not survived.
#[derive(Default, Serialize)]
pub(super) struct Damage {
    pub lost_volumes: Vec<String>,
    pub unreadable_bytes: Losses,
    /// Those that may lack writes, which only a drive that is gone had.
    pub outdated_volumes: Vec<String>,
}

impl Damage {
    /// Comes before the last step, so that a run that is cut short leaves it for the next to say.
    pub fn warn(&self) {
        for volume in &self.lost_volumes {
            output::warn(format!(
                "{volume} went with its drive; create it anew, and restore it from a backup"
            ));
        }
        for (volume, &bytes) in &self.unreadable_bytes {
            let size = units::show_size(bytes as f64);
            output::warn(format!(
                "{size} of {volume} could not be read, and are zeros now; check its data"
            ));
        }
        for volume in &self.outdated_volumes {
            output::warn(format!(
                "{volume} may lack writes since the replacement began; check its data"
            ));
        }
    }
}

#[derive(Serialize)]
struct Report {
    pool: list::Entry,
    #[serde(flatten)]
    damage: Damage,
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

enum Plan {
    /// From the drive at this address.
    Copy(String, Place),
    /// The new drive is None if an earlier run has added it.
    GiveUp(Option<Place>),
}

fn plan(host: &Host, args: &Args) -> Result<((Pool, Plan), Loss)> {
    let name = &args.named.pool;
    if let Some(replacement) = Replacement::of_pool(host, name)? {
        bail!(replacement.advice());
    }
    let pool = Pool::load(host, name)?;
    let drive = Drive::find_whole(host, &args.drive)?;
    let is_member = pool.member_at(&drive.address).is_ok();
    let lacks_drive = pool.missing().next().is_some();
    ensure!(
        !is_member || lacks_drive && args.old.is_none(),
        "{} is a drive of {name} already, and no replacement is unfinished",
        drive.name
    );
    let leftovers = unfinished::slots(host, name, Some(&pool));
    let vet = || {
        let (mut places, loss) =
            join::vet(host, name, std::slice::from_ref(&args.drive), &leftovers)?;
        anyhow::Ok((places.remove(0), loss))
    };
    let Some(old) = &args.old else {
        let (new, mut loss) = match is_member {
            true => (None, format!("what is missing of {name}").into()),
            false => vet().map(|(new, loss)| (Some(new), loss))?,
        };
        ensure!(
            lacks_drive,
            "{name} lacks no drive; name the one to replace with --old"
        );
        slot::check_unused(host, &dead_slots(host, &pool))?;
        for volume in lost_volumes(&pool) {
            loss.summary += &format!(", and gives up {volume}");
        }
        return Ok(((pool, Plan::GiveUp(new)), loss));
    };
    let (new, loss) = vet()?;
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
    Ok(((pool, Plan::Copy(old.address, new)), loss))
}

/// Copies what is left.
pub(super) fn copy(host: &Host, replacement: &mut Replacement) -> Result<()> {
    let bar = ProgressBar::new(0);
    bar.set_style(ProgressStyle::with_template(
        "copying {wide_bar} {percent}%, {eta} left",
    )?);
    let result = copy::forward(host, replacement, |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let Err(error) = result else {
        return Ok(());
    };
    let unreadable_bytes = replacement.progress.moved.losses.clone();
    Damage {
        unreadable_bytes,
        ..Default::default()
    }
    .warn();
    let state = match (
        Replacement::of_pool(host, replacement.pool())?,
        &replacement.old,
    ) {
        (Some(unfinished), _) => unfinished.advice(),
        (None, Some(old)) => format!("{} stays in the pool, and has missed nothing", old.disk),
        (None, None) => "nothing was copied; see `nvme-qos pool list`".into(),
    };
    // The signal ends this program with the turn, before any error is printed.
    if host::is_interrupted() {
        output::warn(&state);
    }
    Err(anyhow!("{error:#}\n{state}"))
}

/// The last steps, once the new drive has everything. Each can be taken twice.
pub(super) fn finish(host: &Host, replacement: &Replacement) -> Result<Damage> {
    let (name, progress) = (replacement.pool(), &replacement.progress);
    let mut damage = Damage {
        unreadable_bytes: progress.moved.losses.clone(),
        ..Default::default()
    };
    for (volume, bytes) in progress.volumes_in(0..progress.bytes) {
        if replacement.old.is_none() && progress.moved.losses.get(&volume) == Some(&bytes) {
            damage.unreadable_bytes.remove(&volume);
            damage.lost_volumes.push(format!("{name}/{volume}"));
        }
    }
    damage.warn();
    let slot = replacement.slot(host).context("the pool has stopped")?;
    let mut results = Vec::new();
    if progress.old != progress.new {
        results.push(claims::remove(host, &progress.old));
    }
    if slot.device.sectors()? * 512 > progress.bytes {
        results.push(lvm::run(host, name, "pvresize", &[&slot.node()]).map(drop));
    }
    for volume in &damage.lost_volumes {
        results.push(lvm::run(host, name, "lvremove", &["--yes", volume]).map(drop));
    }
    // The data has moved, and none of that stands in the way of using it.
    for error in results.into_iter().filter_map(Result::err) {
        output::warn(format!("{error:#}"));
    }
    replacement.finish(host).map(|()| damage)
}

/// Takes away the slot that an attempt to add `new` has left.
fn free(host: &Host, pool: &Pool, new: &Place) -> Result<()> {
    let mut slots = unfinished::slots(host, &pool.name, Some(pool));
    slots.retain(|slot| slot.is_on(&new.drive.address));
    slot::remove(host, &slots)
}

fn migrate(host: &Host, member: &Member, new: &Place) -> Result<Damage> {
    let (slot, old) = (member.slot.as_ref().zip(member.place())).context("the drive has gone")?;
    let new = join::adopt(host, new)?;
    label::wipe(host, &new.disk)?;
    medium::forget_partitions(host, &new)?;
    let mut replacement = Replacement::begin(host, slot.device.sectors()? * 512, old, &new)?;
    copy::survey(&mut replacement.progress, member);
    copy(host, &mut replacement)?;
    finish(host, &replacement)
}

fn give_up_missing(host: &Host, pool: &Pool, new: Option<Place>) -> Result<Damage> {
    let name = &pool.name;
    if let Some(new) = new {
        join::enrol(host, name, &[new], &["vgextend"])?;
    }
    slot::remove(host, &dead_slots(host, &Pool::load(host, name)?))?;
    let damage = Damage {
        lost_volumes: lost_volumes(pool),
        ..Default::default()
    };
    damage.warn();
    let arguments = ["--removemissing", "--force", name];
    lvm::run(host, name, "vgreduce", &arguments).map(|_| damage)
}

pub fn run(context: &Context, args: Args) -> Result<Answer> {
    let (host, name) = (&context.host, &args.named.pool);
    let (_turn, damage, pool) = match resume::run(host, &args)? {
        Some((turn, damage)) => (turn, damage, assembly::activate(host, name)?),
        None => {
            let (turn, (pool, plan)) = args.consent.obtain(host, name, || plan(host, &args))?;
            if let Plan::Copy(_, new) | Plan::GiveUp(Some(new)) = &plan {
                free(host, &pool, new)?;
            }
            let damage = match plan {
                Plan::Copy(old, new) => migrate(host, pool.member_at(&old)?, &new)?,
                Plan::GiveUp(new) => give_up_missing(host, &pool, new)?,
            };
            (turn, damage, Pool::publish(host, name)?)
        }
    };
    let is_intact = damage.unreadable_bytes.is_empty() && damage.outdated_volumes.is_empty();
    let pool = list::Entry::new(&pool);
    context.report(&Report { pool, damage }, |report| {
        list::show(std::slice::from_ref(&report.pool))
    })?;
    Ok(is_intact.into())
}
