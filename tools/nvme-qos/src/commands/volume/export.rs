// SPDX-License-Identifier: GPL-2.0

//! `nvme-qos volume export`, `exports` and `unexport`.

use super::{Answer, Context, Name};
use crate::{
    host::{self, Host},
    live,
    mapper::Device,
    output::{self, say},
    pool::{
        export::{self, guest, Export, State},
        lvm::Pool,
        slot,
    },
};
use anyhow::{ensure, Context as _, Result};
use serde::Serialize;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "POOL/VOLUME", value_parser = Name::parse)]
    name: Name,
    /// Where to listen [default: /run/nvme-qos.exports/POOL+VOLUME.sock]
    #[arg(long, value_name = "PATH", value_parser = |text: &str| export::socket_path(Path::new(text)))]
    socket: Option<String>,
    /// Who may connect besides root: the user that QEMU runs as, such as libvirt-qemu
    #[arg(long, value_name = "USER")]
    owner: Option<String>,
    /// Refuse the guest's writes and discards
    #[arg(long)]
    read_only: bool,
    /// The most request queues that the guest may have
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    queues: u16,
}

#[derive(Serialize)]
struct Entry {
    name: String,
    socket: String,
    read_only: bool,
    queues: u16,
    state: &'static str,
    pid: Option<i32>,
    qemu_arguments: Vec<String>,
    libvirt_memory: &'static str,
    libvirt_disk: String,
}

impl Entry {
    fn new(host: &Host, export: &Export) -> Result<Self> {
        Ok(Self {
            name: export.name.clone(),
            socket: export.socket.clone(),
            read_only: export.read_only,
            queues: export.queues,
            state: export.state(host)?.name(),
            pid: export.pid(host)?,
            qemu_arguments: guest::qemu_options(export).concat(),
            libvirt_memory: guest::LIBVIRT_MEMORY,
            libvirt_disk: guest::libvirt_disk(export),
        })
    }

    fn show_lines(&self) {
        let indent = |text: &str| text.lines().for_each(|line| say(format!("  {line}")));
        say("");
        say("For QEMU, with the guest's memory in place of both 4G:");
        let words = self.qemu_arguments.iter().map(|word| guest::quoted(word));
        let words: Vec<_> = words.collect();
        let options: Vec<_> = words.chunks(2).map(|pair| pair.join(" ")).collect();
        indent(&options.join(" \\\n"));
        say("");
        say("For libvirt, in <domain>:");
        indent(self.libvirt_memory);
        say("and in <devices>, with a target that is free:");
        indent(&self.libvirt_disk);
    }
}

fn show(entries: &[Entry]) {
    if entries.is_empty() {
        return say("No volume is exported; see `nvme-qos volume export`.");
    }
    let row = |entry: &Entry| {
        let access = match entry.read_only {
            true => "read-only",
            false => "read-write",
        };
        [
            entry.name.clone(),
            entry.socket.clone(),
            access.into(),
            output::or_dash(entry.pid, |pid| pid.to_string()),
            entry.state.into(),
        ]
    };
    output::table(
        ["VOLUME", "SOCKET", "ACCESS", "PID", "STATE"],
        entries.iter().map(row),
    );
}

/// Through `id`, as a static program knows only the users of `/etc/passwd`.
fn user_id(host: &Host, user: &str) -> Result<u32> {
    let id = match user.parse() {
        Ok(id) => Some(id),
        Err(_) => (host.run("id", &["-u", "--", user]).ok()).and_then(|id| id.trim().parse().ok()),
    };
    id.filter(|&id| id != u32::MAX)
        .with_context(|| format!("there is no user '{user}'"))
}

fn unused_device(host: &Host, name: &Name) -> Result<Device> {
    let (pool, path) = (Pool::load(host, &name.pool)?, name.path());
    let volume = pool.volume(&name.volume)?;
    ensure!(
        !pool.has_lost(volume),
        "the drive of {path} is missing; see `nvme-qos pool list`"
    );
    let minor = volume.minor.filter(|_| !volume.is_unerased);
    let device = minor.and_then(|minor| Device::at(host, &format!("dm-{minor}")));
    let device = device
        .with_context(|| format!("{path} is down; run `nvme-qos pool start {}`", name.pool))?;
    slot::check_free(host, &device).map(|()| device)
}

pub fn start(context: &Context, args: Args) -> Result<Answer> {
    let (host, name) = (&context.host, args.name.path());
    let qemu = export::qemu_version(host)?;
    let owner = args.owner.map(|user| user_id(host, &user)).transpose()?;
    let socket = (args.socket).map_or_else(|| export::file(host, &name, "sock"), PathBuf::from);
    let _turn = host.take_turn()?;
    let export = Export {
        disk: unused_device(host, &args.name)?.kernel_name,
        socket: export::socket_path(&socket)?,
        read_only: args.read_only,
        queues: args.queues,
        name,
        qemu,
    };
    export.start(host, owner)?;
    context.report(&Entry::new(host, &export)?, |entry| {
        show(std::slice::from_ref(entry));
        entry.show_lines();
    })
}

fn find(host: &Host, name: &Name) -> Result<Export> {
    let path = name.path();
    Export::find(host, &path)?
        .with_context(|| format!("{path} is not exported; see `nvme-qos volume exports`"))
}

pub fn list(context: &Context, name: Option<Name>) -> Result<Answer> {
    let host = &context.host;
    let exports = match &name {
        Some(name) => vec![find(host, name)?],
        None => Export::all(host)?,
    };
    let entries = exports.iter().map(|export| Entry::new(host, export));
    let entries = entries.collect::<Result<Vec<_>>>()?;
    let dead = || entries.iter().filter(|entry| entry.pid.is_none());
    for Entry { name, .. } in dead() {
        output::warn(format!(
            "the daemon of {name} has ended; export it again, or run `nvme-qos volume unexport {name}`"
        ));
    }
    context.report_list(&entries, dead().next().is_none().into(), |entries| {
        show(entries);
        if name.is_some() {
            entries.iter().for_each(Entry::show_lines);
        }
    })
}

pub fn stop(context: &Context, name: &Name, force: bool) -> Result<Answer> {
    let host = &context.host;
    let _turn = host.take_turn()?;
    // A paused volume cannot finish its requests.
    live::check_finished(host)?;
    let (export, name) = (find(host, name)?, name.path());
    // The daemon may not have noticed yet that its client has left.
    let is_free = || Ok(export.state(host)? != State::Connected);
    ensure!(
        force || host::within_a_moment(is_free)?,
        "a guest is connected to {name}; shut it down first, or add --force"
    );
    export.stop(host)?;
    let report = serde_json::json!({"name": name, "state": "unexported"});
    context.report(&report, |_| say(format!("{name} is no longer exported.")))
}
