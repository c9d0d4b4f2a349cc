// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos volume`.

use super::{
    consent::{Consent, Loss},
    Answer, Context,
};
use crate::{
    contents,
    drive::Drive,
    host::Host,
    mapper::Device,
    output,
    pool::{
        self,
        lvm::{self, Member, Pool, Volume},
        medium, slot,
    },
    setting, units,
};
use anyhow::{ensure, Context as _, Result};
use qos_core::Class;
use serde::Serialize;

#[derive(Clone)]
pub struct Name {
    pool: String,
    volume: String,
}

impl Name {
    fn parse(text: &str) -> Result<Self> {
        let parts = text.strip_prefix("/dev/").unwrap_or(text).split_once('/');
        let (pool, volume) = parts.context("it takes POOL/VOLUME, such as tank/db")?;
        Ok(Self {
            pool: pool::name(pool)?,
            volume: pool::name(volume)?,
        })
    }

    fn path(&self) -> String {
        format!("{}/{}", self.pool, self.volume)
    }
}

fn size(text: &str) -> Result<u64> {
    let bytes = units::size(text)?;
    ensure!(
        bytes >= 1 << 20,
        "it takes at least 1MiB; give a unit, as in 20GiB"
    );
    Ok(bytes.next_multiple_of(512))
}

#[derive(clap::Args)]
pub struct Create {
    #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
    name: Name,
    /// Such as 20GiB; rounded up to a multiple of 4 MiB
    #[arg(long, value_parser = size)]
    size: u64,
    /// urgent, high, medium or low
    #[arg(long, default_value = "medium", value_parser = setting::class)]
    class: Class,
    /// The drive that it is to lie on [default: the one with the most room]
    #[arg(long)]
    drive: Option<String>,
    /// Leave it unerased, so that its user can read what earlier volumes held
    #[arg(long)]
    no_erase: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Carve a volume from one drive of a pool
    Create(Create),
    /// Show the volumes
    List {
        /// Only those of this pool
        #[arg(value_parser = pool::name)]
        pool: Option<String>,
    },
    /// Change a volume's class, at once and for good
    Set {
        #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
        name: Name,
        /// urgent, high, medium or low
        #[arg(long, value_parser = setting::class)]
        class: Class,
    },
    /// Destroy a volume that is not in use
    Remove {
        #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
        name: Name,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Serialize)]
struct Entry {
    name: String,
    device: String,
    bytes: u64,
    class: Option<&'static str>,
    drives: Vec<String>,
    state: &'static str,
}

impl Entry {
    fn new(pool: &Pool, volume: &Volume) -> Self {
        let members = pool.members.iter().filter(|member| member.holds(volume));
        let drives: Vec<_> = members
            .filter_map(Member::place)
            .map(|it| &it.drive)
            .collect();
        let state = match volume.minor {
            _ if pool.has_lost(volume) => "failed",
            None => "stopped",
            _ if volume.class.is_some() && drives.iter().all(|drive| drive.is_ours()) => "ok",
            _ => "no class",
        };
        Self {
            name: format!("{}/{}", pool.name, volume.name),
            device: format!("/dev/{}/{}", pool.name, volume.name),
            bytes: volume.bytes,
            class: volume.class.map(|class| class.name()),
            drives: drives.iter().map(|drive| drive.name.clone()).collect(),
            state,
        }
    }
}

fn show(entries: &[Entry]) {
    if entries.is_empty() {
        return output::say("There is no volume; see `nvme-qos volume create`.");
    }
    let row = |entry: &Entry| {
        [
            entry.device.clone(),
            units::show_size(entry.bytes as f64),
            output::or_dash(entry.class, String::from),
            entry.drives.join(", "),
            entry.state.into(),
        ]
    };
    output::table(
        ["VOLUME", "SIZE", "CLASS", "DRIVE", "STATE"],
        entries.iter().map(row),
    );
}

fn report(context: &Context, pool: &Pool, name: &Name) -> Result<Answer> {
    let entry = Entry::new(pool, pool.volume(&name.volume)?);
    context.report(&entry, |entry| show(std::slice::from_ref(entry)))
}

/// One drive for the whole volume, so that a failure takes as few volumes as it can.
fn choose_drive(host: &Host, pool: &Pool, args: &Create) -> Result<String> {
    let member = match &args.drive {
        Some(name) => Some(pool.member_at(&Drive::find(host, name)?.address)?),
        None => pool.members.iter().max_by_key(|member| member.free_bytes),
    };
    let room = member.map_or(0, |member| member.free_bytes);
    let slot = member.and_then(|member| member.slot.as_ref());
    slot.filter(|_| room >= args.size).map(|slot| slot.node()).with_context(|| {
        format!(
            "a volume lies on one drive, which has room for {}; ask for less, or see `nvme-qos pool add`",
            units::show_size(room as f64)
        )
    })
}

fn create(context: &Context, args: Create) -> Result<Answer> {
    let (host, name, path) = (&context.host, &args.name, args.name.path());
    let turn = host.take_turn()?;
    let pool = Pool::load(host, &name.pool)?;
    pool.check_whole()?;
    ensure!(
        pool.volume(&name.volume).is_err(),
        "{path} exists already; choose another name"
    );
    let node = choose_drive(host, &pool, &args)?;
    let (size, tag) = (format!("--size={}b", args.size), lvm::tag(args.class));
    let arguments = [
        "--yes",
        &size,
        "--addtag",
        &tag,
        "--name",
        &name.volume,
        &name.pool,
        &node,
    ];
    lvm::run(host, &name.pool, "lvcreate", &arguments)?;
    let pool = Pool::publish(host, &name.pool)?;
    // Open, it cannot be removed. Erasing can take long, and must keep no other command waiting.
    let device = medium::open(host, &path, true)?;
    drop(turn);
    if !args.no_erase {
        medium::erase(&device, pool.volume(&name.volume)?.bytes).with_context(|| {
            format!("{path} still holds old data; remove it, and see `nvme-qos health`")
        })?;
    }
    report(context, &pool, name)
}

fn list(context: &Context, pool: Option<String>) -> Result<Answer> {
    let mut entries = Vec::new();
    let answer = super::pool::for_each(&context.host, pool, |pool| {
        entries.extend(pool.volumes.iter().map(|volume| Entry::new(pool, volume)));
    })?;
    context.report(&entries, |entries| show(entries))?;
    Ok(answer)
}

fn set(context: &Context, name: &Name, class: Class) -> Result<Answer> {
    let host = &context.host;
    let _turn = host.take_turn()?;
    let pool = Pool::load(host, &name.pool)?;
    pool.check_whole()?;
    let old = pool.volume(&name.volume)?.class;
    if old != Some(class) {
        let (path, add) = (name.path(), format!("--addtag={}", lvm::tag(class)));
        let delete = old.map(|old| format!("--deltag={}", lvm::tag(old)));
        let arguments: Vec<_> = delete
            .as_deref()
            .into_iter()
            .chain([&*add, &path])
            .collect();
        lvm::run(host, &name.pool, "lvchange", &arguments)?;
    }
    report(context, &Pool::publish(host, &name.pool)?, name)
}

fn remove(context: &Context, name: &Name, consent: &Consent) -> Result<Answer> {
    let (host, path) = (&context.host, name.path());
    let (_turn, entry) = consent.obtain(host, &path, || {
        let pool = Pool::load(host, &name.pool)?;
        pool.check_whole()?;
        let volume = pool.volume(&name.volume)?;
        let device = volume
            .minor
            .and_then(|minor| Device::at(host, &format!("dm-{minor}")));
        device.iter().try_for_each(slot::check_closed)?;
        let describe = |device: &Device| contents::of_device(host, &device.kernel_name, &path);
        let loss = Loss {
            summary: format!("{path}, of {}", units::show_size(volume.bytes as f64)),
            contents: device.iter().map(describe).collect(),
        };
        Ok((Entry::new(&pool, volume), loss))
    })?;
    lvm::run(host, &name.pool, "lvremove", &["--yes", &path])?;
    Pool::publish(host, &name.pool)?;
    let entry = Entry {
        state: "removed",
        ..entry
    };
    context.report(&entry, |_| output::say(format!("Removed {path}.")))
}

pub fn run(context: &Context, command: Command) -> Result<Answer> {
    match command {
        Command::Create(args) => create(context, args),
        Command::List { pool } => list(context, pool),
        Command::Set { name, class } => set(context, &name, class),
        Command::Remove { name, consent } => remove(context, &name, &consent),
    }
}
