// SPDX-License-Identifier: GPL-2.0

//! A pool as LVM sees it: a volume group, whose logical volumes have their class in a tag.

use super::{
    erasure, extents,
    label::RESERVED,
    medium,
    replacement::Replacement,
    scratch,
    slot::{Place, Slot},
};
use crate::{
    groups,
    host::{self, Host},
    live, output, setting,
};
use anyhow::{bail, ensure, Context, Result};
use nvme_abi::VolumeExtent;
use qos_core::Class;
use serde::Deserialize;
use std::{collections::HashMap, ops::Range, path::PathBuf};

const TAG: &str = "nvme_qos.class=";
const COLUMNS: &str = "vg_name,vg_extent_size,pv_name,pv_uuid,pv_size,pv_free,pe_start,\
    pvseg_start,pvseg_size,lv_name,lv_size,lv_tags,lv_kernel_minor,lv_attr,vg_uuid,lv_uuid,\
    pv_missing";

pub fn tag(class: Class) -> String {
    format!("{TAG}{}", class.name())
}

/// It exists from a change of the pool until the driver has been told of that.
fn unpublished(host: &Host, pool: &str) -> PathBuf {
    host.path("/run/nvme-qos/unpublished").join(pool)
}

pub fn is_unpublished(host: &Host, pool: &str) -> bool {
    unpublished(host, pool).exists()
}

/// Runs a command of LVM's that sees only the drives of `pool`, whatever its filters say.
pub fn run(host: &Host, pool: &str, command: &str, arguments: &[&str]) -> Result<String> {
    let mut slots = Slot::of_pool(host, pool);
    slots.retain(|slot| !slot.places.is_empty());
    ensure!(
        !slots.is_empty(),
        "no drive of {pool} is left; `nvme-qos pool stop {pool}` clears it away"
    );
    let nodes: Vec<_> = slots.iter().map(Slot::node).collect();
    let start = [command, "--devices", &nodes.join(",")];
    let run = || host.run("lvm", &[&start, arguments].concat());
    if command == "pvs" {
        return run();
    }
    let was_unpublished = is_unpublished(host, pool);
    host::replace(&unpublished(host, pool), "")?;
    let output = run();
    // A refusal changes nothing, but a signal stops LVM between its metadata and its devices.
    if output.is_err() && !was_unpublished && !host::is_interrupted() {
        let _ = host::remove(&unpublished(host, pool));
    }
    // LVM leaves its metadata in the drives' volatile caches. A drive that cannot flush has failed,
    // which must not undo a change that the others have.
    for slot in &slots {
        let _ = medium::open(host, &slot.device.kernel_name, false).map(|it| it.sync_data());
    }
    output
}

/// Whether a slot of `pool` is part of a volume group.
pub fn has_group(host: &Host, pool: &str) -> Result<bool> {
    let groups = run(host, pool, "pvs", &["--noheadings", "-o", "vg_name"])?;
    // So LVM calls the group of a physical volume that has yet to get its metadata.
    Ok(groups.split_whitespace().any(|group| group != "[unknown]"))
}

/// A physical volume.
pub struct Member {
    id: String,
    /// None if the drive is missing or cannot be read.
    pub slot: Option<Slot>,
    /// LVM changed the group while the drive was away, and shuns it until told otherwise.
    is_marked_missing: bool,
    pub bytes: u64,
    pub free_bytes: u64,
    /// What lies before is LVM's own.
    pub data_start: u64,
    /// The slot's bytes that each volume has, in ascending order.
    pub stretches: Vec<(String, Range<u64>)>,
}

impl Member {
    pub fn place(&self) -> Option<&Place> {
        self.slot.as_ref()?.places.first()
    }

    pub fn holds(&self, volume: &Volume) -> bool {
        self.stretches.iter().any(|(name, _)| *name == volume.name)
    }
}

pub struct Volume {
    pub name: String,
    pub bytes: u64,
    /// None if it was made with LVM's own commands.
    pub class: Option<Class>,
    /// Of its mapped device, if it has one.
    pub minor: Option<u32>,
    /// By which LVM knows that device.
    pub id: String,
    /// It may hold what an earlier volume held.
    pub is_unerased: bool,
    /// `calibrate` has made it.
    pub is_scratch: bool,
}

pub struct Pool {
    pub name: String,
    pub members: Vec<Member>,
    pub volumes: Vec<Volume>,
    /// One that is unfinished.
    pub replacement: Option<Replacement>,
}

type Row = HashMap<String, String>;

#[derive(Deserialize)]
struct Report {
    report: Vec<HashMap<String, Vec<Row>>>,
}

impl Pool {
    fn add_row(&mut self, row: &Row, slots: &[Slot]) -> Option<()> {
        let number = |column: &str| row.get(column)?.parse::<u64>().ok();
        let (id, name, node) = (
            row.get("pv_uuid")?,
            row.get("lv_name")?,
            row.get("pv_name")?,
        );
        if !self.members.iter().any(|member| member.id == *id) {
            let is_it = |slot: &&Slot| {
                slot.node() == *node || *node == format!("/dev/{}", slot.device.kernel_name)
            };
            self.members.push(Member {
                id: id.clone(),
                slot: slots.iter().find(is_it).cloned(),
                is_marked_missing: row.get("pv_missing").is_some_and(|it| !it.is_empty()),
                bytes: number("pv_size")?,
                free_bytes: number("pv_free")?,
                data_start: number("pe_start")?,
                stretches: Vec::new(),
            });
        }
        if name.is_empty() {
            return Some(());
        }
        let member = self.members.iter_mut().find(|member| member.id == *id)?;
        let unit = number("vg_extent_size")?;
        let start = member.data_start + number("pvseg_start")? * unit;
        let stretch = start..start + number("pvseg_size")? * unit;
        member.stretches.push((name.clone(), stretch));
        member.stretches.sort_by_key(|(_, stretch)| stretch.start);
        if !self.volumes.iter().any(|volume| volume.name == *name) {
            let mut tags = row.get("lv_tags")?.split(',');
            let text = |column: &str| row.get(column).map_or("", String::as_str);
            // An activation that was cut short leaves a device with no table in force.
            let has_table = !matches!(text("lv_attr").get(4..5), Some("d" | "i"));
            let id = [text("vg_uuid"), text("lv_uuid")].concat().replace('-', "");
            self.volumes.push(Volume {
                id: format!("LVM-{id}"),
                is_unerased: tags.clone().any(|tag| tag == erasure::TAG),
                is_scratch: tags.clone().any(|tag| tag == scratch::TAG),
                name: name.clone(),
                bytes: number("lv_size")?,
                class: tags.find_map(|tag| setting::class(tag.strip_prefix(TAG)?).ok()),
                minor: text("lv_kernel_minor").parse().ok().filter(|_| has_table),
            });
        }
        Some(())
    }

    fn parse(name: &str, report: &str, slots: &[Slot]) -> Option<Self> {
        let mut pool = Self {
            name: name.into(),
            members: Vec::new(),
            volumes: Vec::new(),
            replacement: None,
        };
        let Report { report } = serde_json::from_str(report).ok()?;
        for row in report.iter().flat_map(HashMap::values).flatten() {
            if row.get("vg_name")? == name {
                pool.add_row(row, slots)?;
            }
        }
        pool.volumes.sort_by_key(|volume| volume.name.clone());
        Some(pool)
    }

    /// As it is now.
    pub fn load(host: &Host, name: &str) -> Result<Self> {
        live::check_finished(host)?;
        let slots = Slot::of_pool(host, name);
        ensure!(
            !slots.is_empty(),
            "no pool '{name}' is started; see `nvme-qos pool list` and `nvme-qos pool start`"
        );
        slots.iter().try_for_each(Slot::check_running)?;
        let format = ["--reportformat=json", "--units=b", "--nosuffix"];
        let arguments = [&format[..], &["--segments", "-o", COLUMNS]].concat();
        let report = run(host, name, "pvs", &arguments)?;
        let mut pool = Self::parse(name, &report, &slots).context("cannot read LVM's report")?;
        pool.replacement = (Replacement::known(host).into_iter()).find(|it| it.pool() == name);
        if pool.members.is_empty() {
            pool.check_whole()?;
        }
        ensure!(
            !pool.members.is_empty(),
            "LVM finds nothing of {name} on its drives; if `nvme-qos pool create` was cut \
             short, run it again; else see `nvme-qos health`, \
             or give it up with `nvme-qos pool destroy {name}`"
        );
        Ok(pool)
    }

    /// The names of the pools that are started.
    pub fn names(host: &Host) -> Vec<String> {
        let mut names: Vec<_> = Slot::all(host).into_iter().map(|slot| slot.pool).collect();
        names.sort();
        names.dedup();
        names
    }

    pub fn missing(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.slot.is_none())
    }

    /// Has LVM take back the drives that have returned. No other drive has stood in for them.
    pub fn restore_members(&self, host: &Host) -> Result<()> {
        let marked = self.members.iter().filter(|it| it.is_marked_missing);
        for slot in marked.filter_map(|member| member.slot.as_ref()) {
            let arguments = ["--restoremissing", &self.name, &slot.node()];
            run(host, &self.name, "vgextend", &arguments)?;
        }
        Ok(())
    }

    /// LVM adds no volume to a group that lacks a member, and a replacement needs the volumes to
    /// stay put.
    pub fn check_whole(&self) -> Result<()> {
        if let Some(replacement) = &self.replacement {
            bail!(replacement.advice());
        }
        ensure!(
            self.missing().next().is_none(),
            "{0} lacks a drive; put it back, or run `nvme-qos pool replace {0} NEW_DRIVE`",
            self.name
        );
        Ok(())
    }

    pub fn has_lost(&self, volume: &Volume) -> bool {
        self.missing().any(|member| member.holds(volume))
            || (self.replacement.iter()).any(|it| it.cut_off().contains(&volume.name))
    }

    pub fn volume(&self, name: &str) -> Result<&Volume> {
        let (pool, mut volumes) = (&self.name, self.volumes.iter());
        volumes.find(|volume| volume.name == name).with_context(|| {
            format!("{pool} has no volume '{name}'; `nvme-qos volume list` shows them all")
        })
    }

    /// The member that is the drive at `address`.
    pub fn member_at(&self, address: &str) -> Result<&Member> {
        let is_it = |member: &&Member| member.slot.as_ref().is_some_and(|slot| slot.is_on(address));
        self.members.iter().find(is_it).with_context(|| {
            let pool = &self.name;
            format!("{address} is no working drive of {pool}; see `nvme-qos pool list`")
        })
    }

    fn extents(&self, member: &Member) -> Vec<VolumeExtent> {
        let extent = |(name, stretch): &(String, Range<u64>)| {
            let volume = self.volume(name).ok()?;
            Some(VolumeExtent {
                first_sector: (RESERVED + stretch.start) / 512,
                sectors: (stretch.end - stretch.start) / 512,
                volume: volume.minor?,
                class: volume.class? as u32,
            })
        };
        member.stretches.iter().filter_map(extent).collect()
    }

    /// Reads the pool after a change, and puts the classes of its volumes in force.
    pub fn publish(host: &Host, name: &str) -> Result<Self> {
        let pool = Self::load(host, name)?;
        for member in &pool.members {
            if let Some(slot) = &member.slot {
                extents::publish(host, slot, &pool.extents(member))?;
            }
        }
        // The volumes are of use without.
        if let Err(error) = groups::refresh_volumes(host) {
            output::warn(format!("{error:#}"));
        }
        host::remove(&unpublished(host, name))?;
        Ok(pool)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_active_volumes_with_a_class_become_extents_of_the_whole_disk() {
        let rows = [
            "tank,4194304,[unknown],A,99,9,1048576,5,1,db,12582912,nvme_qos.class=high,7",
            "tank,4194304,[unknown],A,99,9,1048576,0,2,db,12582912,nvme_qos.class=high,7",
            "tank,4194304,[unknown],A,99,9,1048576,2,1,,0,,-1",
            "tank,4194304,[unknown],A,99,9,1048576,3,1,plain,4194304,,8",
            "tank,4194304,[unknown],A,99,9,1048576,4,1,off,4194304,nvme_qos.class=low,-1",
            "other,4194304,[unknown],B,99,9,1048576,0,1,db,4194304,nvme_qos.class=low,9",
        ];
        let row =
            |row: &'static str| HashMap::<_, _>::from_iter(COLUMNS.split(',').zip(row.split(',')));
        let report = serde_json::json!({"report": [{"pvseg": rows.map(row)}]});
        let pool = Pool::parse("tank", &report.to_string(), &[]).unwrap();

        let extent = |first_sector, sectors| VolumeExtent {
            first_sector,
            sectors,
            volume: 7,
            class: 1,
        };
        assert_eq!((pool.members.len(), pool.volumes.len()), (1, 3));
        assert_eq!(
            pool.extents(&pool.members[0]),
            [extent(4096, 16384), extent(45056, 8192)]
        );
        assert!(pool.has_lost(pool.volume("db").unwrap()));
    }
}
