// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos volume`.

mod export;

use super::{
    consent::{Consent, Loss},
    Answer, Context,
};
use crate::{
    contents,
    drive::Drive,
    host::{self, Host, Turn},
    mapper::Device,
    output,
    pool::{
        self, erasure,
        lvm::{self, Member, Pool, Volume},
        slot,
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
    /// Offer a volume to a virtual machine as vhost-user-blk, and print what QEMU and libvirt need
    Export(export::Args),
    /// Show the exports
    Exports {
        /// Only this one, with its lines for QEMU and libvirt
        #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
        name: Option<Name>,
    },
    /// End a volume's export
    Unexport {
        #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
        name: Name,
        /// Even under a guest, whose requests then wait until the volume is exported again
        #[arg(long)]
        force: bool,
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
            _ if volume.is_unerased => "unerased",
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

fn load_whole(host: &Host, name: &Name) -> Result<Pool> {
    let pool = Pool::load(host, &name.pool)?;
    pool.check_whole()?;
    pool.restore_members(host).map(|()| pool)
}

fn discard(host: &Host, pool: &Pool, volume: &Volume) -> Result<Pool> {
    erasure::unmap(host, pool, volume)?;
    let path = format!("{}/{}", pool.name, volume.name);
    lvm::run(host, &pool.name, "lvremove", &["--yes", &path])?;
    Pool::publish(host, &pool.name)
}

/// Erases a new volume and brings it up. That can take long, and keeps no other command waiting.
fn erase(host: &Host, turn: Turn, pool: &Pool, name: &Name) -> Result<Pool> {
    let advice = format!(
        "{} is not erased yet, and stays down; `nvme-qos pool start {}` finishes it",
        name.path(),
        name.pool
    );
    let attempt = || {
        let volume = pool.volume(&name.volume)?;
        let device = erasure::open(host, pool, volume)?;
        let deferral = turn.pass();
        let erased = erasure::erase(&device, volume.bytes);
        // The signal ends this process as soon as it is let through.
        if host::is_interrupted() {
            output::warn(&advice);
        }
        drop(deferral);
        erased.context("its drive has failed; see `nvme-qos health`")?;

        let turn = host.take_turn()?;
        drop(device);
        erasure::release(host, &load_whole(host, name)?, volume).map(|()| turn)
    };
    let _turn = attempt().with_context(|| advice.clone())?;
    Pool::publish(host, &name.pool)
}

/// Erases the volumes of `pool` whose creation was cut short, and brings them up.
pub fn finish(host: &Host, pool: &Pool) -> Result<()> {
    for volume in pool.volumes.iter().filter(|volume| volume.is_unerased) {
        let name = Name {
            pool: pool.name.clone(),
            volume: volume.name.clone(),
        };
        let turn = host.take_turn()?;
        let pool = load_whole(host, &name)?;
        let volume = pool.volume(&name.volume);
        if volume.is_ok_and(|volume| erasure::is_abandoned(host, &pool, volume)) {
            erase(host, turn, &pool, &name)?;
        }
    }
    Ok(())
}

fn create(context: &Context, args: Create) -> Result<Answer> {
    let (host, name, path) = (&context.host, &args.name, args.name.path());
    let turn = host.take_turn()?;
    let mut pool = load_whole(host, name)?;
    if let Ok(volume) = pool.volume(&name.volume) {
        ensure!(
            volume.is_unerased,
            "{path} exists already; choose another name"
        );
        // An earlier attempt was cut short, so nobody has used it.
        pool = discard(host, &pool, volume)?;
    }
    let node = choose_drive(host, &pool, &args)?;
    let (size, tag) = (format!("--size={}b", args.size), lvm::tag(args.class));
    let mut arguments = vec![
        "--yes",
        &size,
        "--addtag",
        &tag,
        "--name",
        &name.volume,
        &name.pool,
        &node,
    ];
    if !args.no_erase {
        arguments.extend(erasure::OPTIONS);
    }
    lvm::run(host, &name.pool, "lvcreate", &arguments)?;
    let pool = match args.no_erase {
        true => Pool::publish(host, &name.pool)?,
        false => erase(host, turn, &load_whole(host, name)?, name)?,
    };
    report(context, &pool, name)
}

fn list(context: &Context, pool: Option<String>) -> Result<Answer> {
    let mut entries = Vec::new();
    let answer = super::pool::for_each(&context.host, pool, |pool| {
        entries.extend(pool.volumes.iter().map(|volume| Entry::new(pool, volume)));
    })?;
    context.report_list(&entries, answer, show)
}

fn set(context: &Context, name: &Name, class: Class) -> Result<Answer> {
    let host = &context.host;
    let _turn = host.take_turn()?;
    let pool = load_whole(host, name)?;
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
    let (_turn, pool) = consent.obtain(host, &path, || {
        let pool = load_whole(host, name)?;
        let volume = pool.volume(&name.volume)?;
        let device = volume
            .minor
            .and_then(|minor| Device::at(host, &format!("dm-{minor}")));
        device
            .iter()
            .try_for_each(|it| slot::check_free(host, it))?;
        let describe = |device: &Device| contents::of_device(host, &device.kernel_name, &path);
        let loss = Loss {
            summary: format!("{path}, of {}", units::show_size(volume.bytes as f64)),
            contents: device.iter().map(describe).collect(),
        };
        Ok((pool, loss))
    })?;
    let volume = pool.volume(&name.volume)?;
    discard(host, &pool, volume)?;
    let entry = Entry {
        state: "removed",
        ..Entry::new(&pool, volume)
    };
    context.report(&entry, |_| output::say(format!("Removed {path}.")))
}

pub fn run(context: &Context, command: Command) -> Result<Answer> {
    match command {
        Command::Create(args) => create(context, args),
        Command::List { pool } => list(context, pool),
        Command::Set { name, class } => set(context, &name, class),
        Command::Remove { name, consent } => remove(context, &name, &consent),
        Command::Export(args) => export::start(context, args),
        Command::Exports { name } => export::list(context, name),
        Command::Unexport { name, force } => export::stop(context, &name, force),
    }
}
